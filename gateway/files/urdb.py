"""OpenEI URDB records."""

import math
from typing import Any

import numpy as np

from optimizer.tariff import Calendar, DemandCharge, Ratchet, Schedule, Tariff, Tier

_TIER_UNITS = {"kWh": "month", "kWh daily": "day", "kWh/kW": "kw", "kWh/kW daily": "kw_day"}


def from_urdb(record: dict[str, Any], calendar: Calendar) -> Tariff:
    nets = bool(record.get("usenetmetering")) or record.get("dgrules") == "Net Metering"
    fixed = record.get("fixedchargefirstmeter", record.get("fixedmonthlycharge", 0))
    fixed_daily = record.get("fixedchargeunits") == "$/day"
    minimum = record.get("mincharge", record.get("minmonthlycharge", 0))
    minimum_daily = record.get("minchargeunits") == "$/day"
    return Tariff(
        name=record.get("name", "Tariff"),
        calendar=calendar,
        energy_rates=tuple(_tiers(tiers, nets) for tiers in record["energyratestructure"]),
        energy_schedule=_schedule(record, "energy"),
        demand=(*_flat_demand(record, calendar), *_timed_demand(record, calendar)),
        fixed_per_month=0 if fixed_daily else fixed,
        fixed_per_day=fixed if fixed_daily else 0,
        minimum_per_month=0 if minimum_daily else minimum,
        minimum_per_day=minimum if minimum_daily else 0,
    )


def _tiers(tiers: list[dict[str, Any]], nets: bool = False) -> tuple[Tier, ...]:
    def one(tier: dict[str, Any]) -> Tier:
        rate = tier.get("rate", 0) + tier.get("adj", 0)
        per: Any = _TIER_UNITS.get(tier.get("unit", "kWh"), "month")
        return Tier(rate, tier.get("max", math.inf), per, tier.get("sell", rate if nets else 0))

    return tuple(map(one, tiers))


def _schedule(record: dict[str, Any], kind: str) -> Schedule:
    weekday = np.array(record[f"{kind}weekdayschedule"])
    weekend = np.array(record[f"{kind}weekendschedule"])
    days = np.stack([weekday] * 5 + [weekend] * 3, axis=1)
    return Schedule.by_month(np.repeat(days, 96 // days.shape[2], axis=2))


def _window_s(record: dict[str, Any]) -> int:
    return 60 * int(record.get("demandwindow") or 15)


def _flat_demand(record: dict[str, Any], calendar: Calendar) -> list[DemandCharge]:
    ratchet = None
    if share := record.get("lookbackpercent"):
        months = frozenset(m + 1 for m, on in enumerate(record.get("lookbackmonths", [])) if on)
        ratchet = Ratchet(
            share, record.get("lookbackrange") or 11, months or frozenset(range(1, 13))
        )
    by_month = record.get("flatdemandmonths", [0] * 12)
    return [
        DemandCharge(
            "any time",
            _tiers(tiers),
            calendar,
            months=frozenset(m + 1 for m in range(12) if by_month[m] == number),
            window_s=_window_s(record),
            ratchet=ratchet,
        )
        for number, tiers in enumerate(record.get("flatdemandstructure", []))
    ]


def _timed_demand(record: dict[str, Any], calendar: Calendar) -> list[DemandCharge]:
    if not record.get("demandratestructure"):
        return []
    schedule = _schedule(record, "demand")
    return [
        DemandCharge(f"period {n + 1}", tiers, calendar, schedule, n, window_s=_window_s(record))
        for n, tiers in enumerate(map(_tiers, record["demandratestructure"]))
        if any(tier.rate for tier in tiers)
    ]
