"""Published scenarios, generated from their stated figures. docs/scenarios.md lists each guess."""

from collections.abc import Callable, Collection
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.scenarios import airport, buses, cars, vans
from benchmarks.scenarios.runs import Row

SCENARIOS: dict[str, Callable[[Path], Row]] = {
    "noisy-buses": buses.noisy,
    "routed-buses": buses.routed,
    "fewest-chargers": buses.fewest_chargers,
    "vans": vans.overnight,
    "campus-buses": buses.campus,
    "shared-cars": cars.shared,
    "airport": airport.week,
}


def measure(names: Collection[str] = ()) -> dict[str, Row]:
    """All of them, unless some are named."""
    with TemporaryDirectory() as folder:
        return {name: SCENARIOS[name](Path(folder)) for name in names or SCENARIOS}
