"""The reference cases that may sit beside the checkout, and sessions generated to be like them."""

import random
from collections.abc import Iterator
from pathlib import Path

from gateway.files.sessions import SessionRow
from gateway.site.model import Site

SHARED = Path(__file__).parents[2] / "shared"


def generated_sessions(site: Site, start: float, end: float, seed: int) -> list[SessionRow]:
    """Each vehicle has its own charger, and is there for 1 to 7 hours between spells of work."""
    rng = random.Random(seed)

    def of_one(charger: str, vehicle: str) -> Iterator[SessionRow]:
        arrival = start + 900 * rng.randrange(8)
        while arrival + 3600 <= end:
            departure = min(end, arrival + 900 * rng.randrange(4, 28))
            soc = round(rng.uniform(0.35, 0.75), 2)
            target_soc = round(min(0.85, soc + rng.uniform(0, 0.3)), 2)
            yield SessionRow(0, charger, arrival, departure, None, vehicle, soc, target_soc)
            arrival = departure + 900 * rng.randrange(3, 12)

    pairs = zip(site.connectors, site.fleet, strict=True)
    return sorted((row for pair in pairs for row in of_one(*pair)), key=lambda row: row.arrival)
