"""One allocation at its busiest: a circuit tree, a peak to defend, and minimums to take turns."""

import json
import random
import statistics
import sys
import time
from typing import Any

from optimizer.allocator import HardLimit, PowerClaim, Priority, TargetBand, allocate

SIZES = (50, 500, 2000)
_ON_A_FEEDER, _ON_A_PANEL = 10, 50


def _claim(rng: random.Random) -> PowerClaim:
    priority = rng.choices([Priority.RESERVE, Priority.URGENT, Priority.NORMAL], [1, 3, 16])[0]
    running, turn = rng.random() < 0.5, rng.random()
    if rng.random() < 0.5:
        return PowerClaim(rng.uniform(4, 11), 4.1, 11, 0, 11, 0, priority, running, turn)
    return PowerClaim(rng.uniform(-20, 50), 0, 50, 20, 50, 20, priority, running, turn)


def milliseconds(chargers: int) -> float:
    """The median CPU time."""
    rng = random.Random(chargers)
    claims = [_claim(rng) for _ in range(chargers)]
    hard_limits = [
        HardLimit([(i, 1.0) for i in range(first, first + size)], kw_each * size, 5.0 * size)
        for size, kw_each in ((_ON_A_FEEDER, 12.0), (_ON_A_PANEL, 10.0), (chargers, 8.0))
        for first in range(0, chargers, size)
    ]
    times_s = []
    for _ in range(100):
        began = time.process_time()
        allocate(claims, hard_limits, TargetBand(peak_kw=2.0 * chargers))
        times_s.append(time.process_time() - began)
    return round(1000 * statistics.median(times_s), 3)


def measure() -> dict[str, Any]:
    return {f"{chargers} chargers": {"milliseconds": milliseconds(chargers)} for chargers in SIZES}


if __name__ == "__main__":
    json.dump(measure(), sys.stdout, indent=2)
