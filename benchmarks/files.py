"""How the time and the memory of reading a load grow, from one year of quarter hours to ten."""

import json
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from gateway.common.errors import InputError
from gateway.files.grid import MAX_ROWS
from gateway.files.series import read_load

_START = datetime(2016, 1, 1, tzinfo=UTC)


def _interval_rows(days: int) -> Iterator[str]:
    yield "Meter,Start,Import (kWh),Export (kWh)"
    for k in range(96 * days):
        yield f"4711,{_START + timedelta(minutes=15 * k):%F %R},{20 + k % 37}.5,{k % 3}"


def _day_rows(days: int) -> Iterator[str]:
    yield "Date," + ",".join(f"kWh_{n + 1}" for n in range(96))
    for day in range(days):
        values = ",".join(f"{20 + (day + n) % 37}.5" for n in range(96))
        yield f"{_START + timedelta(days=day):%d/%m/%Y},{values}"


def _seconds(path: Path) -> float:
    began = time.process_time()
    read_load(path, UTC)
    return time.process_time() - began


def _megabytes(path: Path) -> float:
    tracemalloc.start()
    read_load(path, UTC)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _growth(path: Path, lines: Callable[[int], Iterator[str]]) -> dict[str, float]:
    costs = []
    for days in (365, 3650):
        path.write_text("\n".join(lines(days)))
        costs.append((_seconds(path), _megabytes(path)))
    (year_s, year_mb), (ten_s, ten_mb) = costs
    return {
        "seconds_for_a_year": round(year_s, 2),
        "megabytes_for_a_year": round(year_mb),
        "time_ratio_at_ten_years": round(ten_s / year_s, 1),
        "memory_ratio_at_ten_years": round(ten_mb / year_mb, 1),
    }


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "load.csv")
        figures: dict[str, Any] = {
            "a row for each interval": _growth(path, _interval_rows),
            "a row for each day": _growth(path, _day_rows),
        }
        path.write_text("time,kw\n" + "2026-01-01 00:00,1\n" * (MAX_ROWS + 1))
        began = time.process_time()
        with suppress(InputError):
            read_load(path, UTC)
        return figures | {"seconds_to_refuse_too_many_rows": round(time.process_time() - began, 2)}


if __name__ == "__main__":
    json.dump(measure(), sys.stdout, indent=2)
