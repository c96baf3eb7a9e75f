"""`make bench`: each benchmark in a process of its own, with its figures beside their baselines."""

import argparse
import importlib
import multiprocessing
import os
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.reference import SHARED
from gateway.common.process_worker import ONE_THREAD


class Benchmark(NamedTuple):
    module: str
    needs_reference: bool = False
    by_default: bool = True


BENCHMARKS = {
    "planning": Benchmark("planning", needs_reference=True),
    "studies": Benchmark("studies", needs_reference=True),
    "allocation": Benchmark("allocation"),
    "files": Benchmark("files", by_default=False),
    "reaction": Benchmark("live.reaction"),
    "ocpp": Benchmark("ocpp_throughput"),
    "scale": Benchmark("live.scale"),
    "relay": Benchmark("live.relay", by_default=False),
    "dashboard": Benchmark("dashboard"),
    "start": Benchmark("live.start"),
    "soak": Benchmark("live.soak", by_default=False),
    "savings": Benchmark("savings.figures", needs_reference=True, by_default=False),
    "events": Benchmark("event_month", by_default=False),
    "event-trials": Benchmark("event_trials", by_default=False),
    "fleet": Benchmark("fleet", needs_reference=True, by_default=False),
    "scenarios": Benchmark("scenarios", by_default=False),
}


def _lines(figures: Any, indent: str = "  ") -> Iterator[str]:
    for name, value in figures.items() if isinstance(figures, Mapping) else enumerate(figures, 1):
        label = str(name).replace("_", " ")
        rows = isinstance(value, list) and any(isinstance(row, Mapping) for row in value)
        if rows or isinstance(value, Mapping):
            yield f"{indent}{label}"
            yield from _lines(value, indent + "  ")
        else:
            yield f"{indent + label:<52} {round(value, 4) if isinstance(value, float) else value}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all, or some of: {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or [n for n, b in BENCHMARKS.items() if b.by_default]
    names = list(BENCHMARKS) if names == ["all"] else names
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is called {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    os.environ.update(ONE_THREAD)
    for name in names:
        print(name, flush=True)
        if BENCHMARKS[name].needs_reference and not SHARED.is_dir():
            print(f"  skipped: the reference data ({Path('..', SHARED.name)}) is not here")
            continue
        module = importlib.import_module(f"benchmarks.{BENCHMARKS[name].module}")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            figures = process.submit(module.measure).result()
        print("\n".join(_lines(figures)), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
