"""Seeded sites and work of several shapes, for the fleet benchmark and the tests."""

import json
import random
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gateway.files.tariff import site_tariff
from gateway.site.model import Site
from gateway.site.reader import parse_site
from gateway.studies.fleet.scenario import FleetScenario
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.inputs import StudyInputs
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg

MIDNIGHT = datetime(2027, 3, 1, tzinfo=UTC).timestamp()
Table = dict[str, Any]


def names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number + 1:02}" for number in range(count)]


def site_in(folder: Path, limit_kw: float = 2000, **tables: Any) -> Site:
    """On the typical airport tariff, in UTC."""
    hours = [[0] * 6 + [1] * 6 + [2] * 10 + [0] * 2] * 12
    tariff = {
        "energyratestructure": [[{"rate": rate}] for rate in (0.06, 0.10, 0.16)],
        "energyweekdayschedule": hours,
        "energyweekendschedule": hours,
        "flatdemandstructure": [[{"rate": 15}]],
        "flatdemandmonths": [0] * 12,
    }
    (folder / "tariff.json").write_text(json.dumps(tariff))
    head = {"name": "Ramp", "timezone": "UTC", "tariff": "tariff.json", "import_limit_kw": limit_kw}
    return parse_site({"site": head, **tables}, folder / "site.toml")


def chargers(fast: int, slow: int, fast_kw: float = 50, slow_kw: float = 7.2) -> list[Table]:
    groups: list[Table] = [
        {"ids": names("DC", fast), "current": "dc", "max_kw": fast_kw},
        {"ids": names("AC", slow), "current": "ac", "max_kw": slow_kw, "efficiency": 0.92},
    ]
    return [group for group in groups if group["ids"]]


def work(kind: str, count: int, before: float, minutes: float, kwh: float, **more: Any) -> Table:
    timing = {"starts_minutes_before_departure": before, "minutes": minutes}
    return {"kind": kind, "count": count, "energy_kwh": kwh, **timing, **more}


def tug_site(folder: Path, tugs: int, fast: int, slow: int, **tables: Any) -> Site:
    return site_in(
        folder,
        chargers=chargers(fast, slow),
        vehicles=[{"ids": names("TUG", tugs), "kind": "tug", "capacity_kwh": 60}],
        duties=[work("tug", 2, 45, 38, 7.7)],
        **tables,
    )


def mixed_site(folder: Path, scale: int = 1) -> Site:
    """Three kinds, for about 24 flights a day at each step of scale."""
    fleet = (("tug", 12, 50), ("pushback", 5, 72), ("belt", 7, 32))
    return site_in(
        folder,
        chargers=chargers(3 * scale, 8 * scale),
        vehicles=[
            {"ids": names(kind.upper(), count * scale), "kind": kind, "capacity_kwh": kwh}
            for kind, count, kwh in fleet
        ],
        duties=[
            work("tug", 2, 50, 38, 7.7, aircraft="narrow"),
            work("tug", 3, 100, 63, 12.7, aircraft="wide"),
            work("pushback", 1, 15, 17, 15.6, aircraft="narrow"),
            work("pushback", 1, 20, 22, 30.4, aircraft="wide"),
            work("belt", 1, 55, 57, 0.75, aircraft="narrow"),
            work("belt", 1, 105, 52, 13.0, aircraft="wide"),
        ],
    )


def flights(a_day: int, days: int, seed: int = 0, wide_share: float = 0.0) -> list[Leg]:
    """Spread from 06:00 to 21:00, with a long tail of delays."""
    chance, flown = random.Random(seed), []
    for day in range(days):
        for place in range(a_day):
            minute = 360 + int(900 * (place + chance.uniform(0, 3)) / (a_day + 2))
            due = MIDNIGHT + 86400 * day + 60 * minute
            delay_s = 60 * round(chance.lognormvariate(2.5, 0.8) - 9)
            aircraft = "B763" if chance.random() < wide_share else "B738"
            flown.append(Leg(f"F{day}-{place}", due, None, due + delay_s, aircraft=aircraft))
    return flown


def bus_site(folder: Path, buses: int, fast: int, slow: int) -> Site:
    groups = [{**group, "current": "dc"} for group in chargers(fast, slow, 300, 50)]
    bus = {"capacity_kwh": 388, "reserve_soc": 0.2, "max_soc": 0.95, "target_soc": 0.9}
    return site_in(
        folder,
        5000,
        chargers=groups,
        vehicles=[{"ids": names("BUS", buses), "kind": "bus", **bus}],
        dispatch={"drive_minutes": 0, "consumption_error": 0.04},
    )


def bus_routes(buses: int, days: int, seed: int = 0) -> list[Duty]:
    """Each bus has its own routes of 45 to 150 minutes, with stops of 20 to 45, until 23:00."""
    chance, routes = random.Random(seed), []
    for bus in names("BUS", buses):
        minutes, stop, kw = chance.randint(45, 150), chance.randint(20, 45), chance.uniform(28, 36)
        first = chance.randint(300, 420)
        for day in range(days):
            for minute in range(first, 23 * 60 - minutes, minutes + stop):
                start, kwh = MIDNIGHT + 86400 * day + 60 * minute, kw * minutes / 60
                routes.append(Duty(f"{bus}-{day}-{minute}", start, minutes, kwh, vehicle=bus))
    return routes


def study_of(
    site: Site,
    days: int,
    flown: Sequence[Leg] = (),
    duties: Sequence[Duty] = (),
    **disruptions: Any,
) -> FleetStudy:
    inputs = StudyInputs(site, site_tariff(site), MIDNIGHT, MIDNIGHT + 86400 * days, None)
    return FleetStudy(inputs, FleetScenario(site, flown, duties, **disruptions))
