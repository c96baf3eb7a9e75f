"""The time that `simulate` takes for the terminal case: a week, a comparison and a year.

`python -m benchmarks.studies [PART ...] [--baseline CHECKOUT]` runs the named parts, or the week.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from operator import itemgetter
from pathlib import Path
from typing import Any

from benchmarks.reference import SHARED
from benchmarks.savings.cases import CAMPUS_LOAD
from gateway.cli.study import read_site
from gateway.common.process_worker import ONE_THREAD
from gateway.files.options import FileOptions

_CASE = SHARED / "cases" / "terminal"
_WEEK = ("--flights", _CASE / "flights.csv", "--load", _CASE / "load.csv")
_TURNS = 3  # on a virtual machine, the CPU time of one run strays by a tenth
_FOUR_WEEKS = timedelta(weeks=4)
# Both are Tuesdays: the first day of the flights, and the second of the building's year.
_FLIGHTS_BEGIN, _LOAD_BEGINS = "2013-01-01T00:00-05:00", "2018-01-02T00:00-08:00"

Figures = dict[str, Any]


def _simulate(*options: object, checkout: Path | None = None) -> tuple[Figures, Figures]:
    """What the command prints, and what it took. Another checkout runs from its own `.venv`."""
    python = checkout / ".venv/bin/python" if checkout else sys.executable
    environment = os.environ | ONE_THREAD | ({"PYTHONPATH": str(checkout)} if checkout else {})
    with tempfile.TemporaryDirectory() as out:
        command = (python, "-m", "gateway", "simulate", _CASE / "site.toml", *options, "--out", out)
        began = time.monotonic()
        with subprocess.Popen(
            [*map(str, command), "--json"], stdout=subprocess.PIPE, cwd=checkout, env=environment
        ) as child:
            assert child.stdout is not None
            printed = child.stdout.read()
            usage = os.wait4(child.pid, 0)[2]
    return json.loads(printed), {
        "seconds": round(time.monotonic() - began, 1),
        "cpu_s": round(usage.ru_utime + usage.ru_stime, 1),
        "mb": round(usage.ru_maxrss / 1024),
    }


def _timed(*options: object, checkout: Path | None = None) -> Figures:
    figures, took = _simulate(*options, checkout=checkout)
    kept = {name: figures[name] for name in ("duties", "late_duties", "reserve_breaches")}
    return took | kept | {"bill_and_wear": round(figures["bill"] + figures["wear"])}


def week(baseline: Path | None = None) -> Figures:
    """Beside a baseline the two take turns, and the quickest run of each counts."""
    if baseline is None:
        return _timed(*_WEEK)
    turns = [(_timed(*_WEEK), _timed(*_WEEK, checkout=baseline.resolve())) for _ in range(_TURNS)]
    ours, theirs = (min((turn[n] for turn in turns), key=itemgetter("cpu_s")) for n in (0, 1))
    return ours | {"baseline": theirs, "cpu_ratio": round(ours["cpu_s"] / theirs["cpu_s"], 3)}


def comparison() -> Figures:
    return _simulate(*_WEEK, "--compare")[1]


def year() -> Figures:
    """January's first four weeks of flights, thirteen times, behind the building's whole year."""
    site, _, load = read_site(_CASE / "site.toml", CAMPUS_LOAD, FileOptions())
    assert load is not None
    begins = datetime.fromisoformat(_FLIGHTS_BEGIN)
    shift_s = begins.timestamp() - datetime.fromisoformat(_LOAD_BEGINS).timestamp()

    def moved(stamp: str, times: int) -> str:
        local = stamp and datetime.fromisoformat(stamp).astimezone(site.zone)
        return (local + times * _FOUR_WEEKS).isoformat() if local else ""

    with (SHARED / "data/flights/ua-ewr-2013-01.csv").open() as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if datetime.fromisoformat(row["scheduled_departure"]) < begins + _FOUR_WEEKS
        ]
    times = ("scheduled_departure", "actual_departure")
    with tempfile.TemporaryDirectory() as name:
        flights, building = Path(name, "flights.csv"), Path(name, "load.csv")
        with flights.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(("carrier", "flight", *times))
            writer.writerows(
                (row["carrier"], row["flight"], *(moved(row[each], n) for each in times))
                for n in range(13)
                for row in rows
            )
        with building.open("w", newline="") as file:
            stamps = (datetime.fromtimestamp(at + shift_s, site.zone) for at in load.starts)
            rows_kw = zip((stamp.isoformat() for stamp in stamps), load.values, strict=True)
            csv.writer(file).writerows([("time", "kw"), *rows_kw])
        return _timed("--flights", flights, "--load", building)


def measure() -> Figures:
    return {"week": week(), "comparison": comparison()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["week"], help="week, comparison or year")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, installed")
    given = parser.parse_args()
    parts = {"week": lambda: week(given.baseline), "comparison": comparison, "year": year}
    json.dump({name: parts[name]() for name in given.parts}, sys.stdout, indent=2)


if __name__ == "__main__":
    main()
