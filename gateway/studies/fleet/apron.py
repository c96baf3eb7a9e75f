"""An invented apron: 30 stands on three piers, three hubs, and eight kinds of vehicle.

The duties are shaped like those of NREL's Athena model of ground equipment, less its ten minutes of
driving. The layout, the flights and the numbers of vehicles are invented.
"""

import math
import random
from datetime import UTC, datetime
from typing import Any, NamedTuple

from gateway.common.bundled import CONFIG_DIR
from gateway.files.tariff import site_tariff
from gateway.site.model import Site
from gateway.site.reader import parse_site
from gateway.studies.fleet.scenario import FleetScenario
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.inputs import StudyInputs
from optimizer.dispatch.legs import Leg
from optimizer.durations import DAY_S

_MIDNIGHT = datetime(2027, 3, 1, tzinfo=UTC).timestamp()
_PIERS, _STANDS_A_PIER = "ABC", 10
_PIERS_APART_M, _STANDS_APART_M = 450.0, 110.0
_FIRST_HOUR, _LAST_HOUR = 6, 21


class _Kind(NamedTuple):
    name: str
    capacity_kwh: float
    a_flight: int
    before_departure_minutes: float
    minutes: float
    energy_kwh: float
    speed_kmh: float = 20


_KINDS = (
    _Kind("baggage_tractor", 50, 2, 45, 28, 6.5),
    _Kind("belt_loader", 32, 1, 55, 40, 1.0, 15),
    _Kind("pushback_tractor", 72, 1, 8, 7, 12.0, 15),
    _Kind("ground_power", 160, 1, 55, 35, 30.0, 15),
    _Kind("catering_truck", 247, 1, 50, 21, 24.0),
    _Kind("lavatory_truck", 60, 1, 45, 10, 4.0),
    _Kind("water_truck", 60, 1, 35, 10, 4.0),
    _Kind("passenger_stairs", 30, 1, 58, 45, 1.5, 12),
)


def generated_apron(seed: int, flights_a_day: int = 60, days: int = 1) -> FleetStudy:
    site, chance = _site(flights_a_day), random.Random(seed)
    stands = [place.id for place in site.places if not place.id.startswith("Hub")]
    flights, free_at = [], dict.fromkeys(stands, 0.0)
    for day in range(days):
        for number in range(flights_a_day):
            share = (number + chance.uniform(0, 3)) / (flights_a_day + 2)
            minute = int(60 * (_FIRST_HOUR + (_LAST_HOUR - _FIRST_HOUR) * share))
            due = _MIDNIGHT + DAY_S * day + 60 * minute
            stand = chance.choice([s for s in stands if free_at[s] < due] or stands)
            free_at[stand] = due + 2 * 3600
            delay_s = 60 * round(chance.lognormvariate(2.5, 0.8) - 9)
            flights.append(Leg(f"F{day}-{number}", due, None, due + delay_s, stand=stand))
    inputs = StudyInputs(site, site_tariff(site), _MIDNIGHT, _MIDNIGHT + DAY_S * days, None)
    return FleetStudy(inputs, FleetScenario(site, flights))


def _site(flights_a_day: int) -> Site:
    places: list[dict[str, Any]] = []
    chargers = []
    for number, pier in enumerate(_PIERS):
        x_m, hub = number * _PIERS_APART_M, f"Hub {pier}"
        places.append({"id": hub, "x_m": x_m, "y_m": 0.0})
        places += (
            {
                "id": f"{pier}{n + 1}",
                "x_m": x_m + 40.0 * (-1) ** n,
                "y_m": _STANDS_APART_M * (n + 1),
            }
            for n in range(_STANDS_A_PIER)
        )
        ids = [f"{pier}-DC{n + 1}" for n in range(math.ceil(flights_a_day / 12))]
        chargers.append({"ids": ids, "current": "dc", "max_kw": 60, "place": hub})
    tables = {
        "site": {
            "name": "A generated apron",
            "timezone": "UTC",
            "tariff": "tariff.toml",
            "import_limit_kw": 25 * flights_a_day,
        },
        "places": places,
        "chargers": chargers,
        "vehicles": [_vehicles(kind, flights_a_day) for kind in _KINDS],
        "duties": [_duties(kind) for kind in _KINDS],
        "dispatch": {
            "overrun_minutes": 2,
            "drives": {k.name: {"mass_kg": 4000, "speed_kmh": k.speed_kmh} for k in _KINDS},
        },
    }
    return parse_site(tables, CONFIG_DIR / "example" / "site.toml")


def _vehicles(kind: _Kind, flights_a_day: int) -> dict[str, Any]:
    """Those that are busy on average, with driving and charging, and enough for a rush."""
    a_minute = flights_a_day / (60 * (_LAST_HOUR - _FIRST_HOUR))
    busy = a_minute * (kind.minutes + 10 + kind.energy_kwh)
    count = kind.a_flight * math.ceil(busy + 2 * math.sqrt(busy))
    ids = [f"{kind.name}-{number + 1}" for number in range(count)]
    return {"ids": ids, "kind": kind.name, "capacity_kwh": kind.capacity_kwh}


def _duties(kind: _Kind) -> dict[str, Any]:
    return {
        "kind": kind.name,
        "count": kind.a_flight,
        "starts_minutes_before_departure": kind.before_departure_minutes,
        "minutes": kind.minutes,
        "energy_kwh": kind.energy_kwh,
        "after": ["baggage_tractor", "belt_loader"] if kind.name == "pushback_tractor" else [],
    }
