"""OpenEI URDB records, in the field names of API versions 3 to 8."""

import difflib
import math
import re
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, Literal

import numpy as np

from gateway.common.errors import InputError
from gateway.files import urdb_tiers
from gateway.files.rate_sheet import quarter_hours
from gateway.files.stamps import parse_stamp
from gateway.files.urdb_records import RecordError, only_record
from gateway.files.urdb_records import number as _number
from gateway.site.billing import BillingSettings
from optimizer.arrays import Bools, Ints
from optimizer.tariff import (
    CoincidentCharge,
    DemandCharge,
    Ratchet,
    RateSchedule,
    Tariff,
    TariffCalendar,
    Tier,
)
from optimizer.tariff.eligibility import Eligibility

ANY_TIME = "any time"
_KW_PER_HP = 0.7457
_NO_END = 1e12  # records write "no limit" as 1e38
_NO_PERIOD = -1
_EPOCH = date(1970, 1, 1)
_WINDOWS_MINUTES = (5, 10, 15, 20, 30, 60)
# A judgement: for a record that states none, the usual demand window, and the rest of a year for a
# ratchet.
_USUAL_WINDOW_MINUTES, _USUAL_MONTHS_BACK = 15, 11
_NOT_MODELLED = {
    "demandreactivepowercharge": "interval data holds no reactive power",
    "annualmincharge": "bills are worked out month by month",
    "energyattrs": "it is free text",
    "demandattrs": "it is free text",
    "fixedattrs": "it is free text",
    "energykeyvals": "it is free text",
    "demandkeyvals": "it is free text",
    "fixedkeyvals": "it is free text",
}
_STRUCTURES = ("energyratestructure", "flatdemandstructure", "demandratestructure")
_LEFT_OUT_BY_SERVICE = {"delivery": "the energy itself", "energy": "its delivery"}
_PRICED_WORDS = ("charge", "rate", "adjust", "ratchet", "lookback", "tax", "struct")


def from_urdb(
    document: Any, calendar: TariffCalendar, billing: BillingSettings | None = None
) -> Tariff:
    """Of `billing` it takes the label, the power factor and the hours of the grid's peaks."""
    billing = billing or BillingSettings()
    return _Record(only_record(document, billing.tariff_label), calendar, billing).tariff()


def _flag(value: Any) -> bool:
    return str(value).strip().lower() in ("true", "1", "1.0")


def _date(text: str) -> date:
    """The API counts seconds since 1970, the bulk dump milliseconds, and the CSV writes dates."""
    if count := re.fullmatch(r"(\d{9,})(\.0*)?", text):
        seconds = int(count[1]) // (1000 if len(count[1]) > 11 else 1)
        return _EPOCH + timedelta(seconds=seconds)
    days = parse_stamp(text).days or {}
    # Where day and month may be either way round, the database's own order is American.
    return _EPOCH + timedelta(days.get("mdy") or max(days.values()))


def _quarters(hours: str) -> Bools:
    try:
        listed = [quarter for part in hours.split(",") for quarter in quarter_hours(part.strip())]
    except ValueError as error:
        raise InputError(f"coincident_hours: {error}.") from None
    return np.isin(np.arange(96), listed)


def _is_unpriced(tier: dict[str, Any], place: str) -> bool:
    """A tier that only heads others may still carry the adjustment that they all have."""
    return not _number(tier.get("rate") or 0, place)


def _season(months: Any) -> Bools:
    return np.repeat(np.asarray(months, dtype=bool)[:, None], 31, axis=1)


class _Record:
    def __init__(
        self, fields: dict[str, Any], calendar: TariffCalendar, billing: BillingSettings
    ) -> None:
        self._billing = billing
        self._fields = fields
        self._calendar = calendar
        self._read = {"fixedchargeeaaddl", "demandrateunit", "coincidentrateunit"}
        self._warnings: list[str] = []

    def tariff(self) -> Tariff:
        if not any(self._get(key) for key in _STRUCTURES):
            raise RecordError(
                "it has no energyratestructure, so it is not a full URDB record; download the "
                "rate again with detail=full, or type it in as a .toml file"
            )
        nets = self._net_metering()
        rates, schedule = self._energy(nets)
        demand = self._demand()
        fixed = self._amount("fixedchargefirstmeter", "fixedchargeunits", "fixedmonthlycharge")
        minimum = self._amount("mincharge", "minchargeunits", "minmonthlycharge")
        coincident, eligibility = self._coincident(), self._eligibility()
        self._warn_of_the_service()
        self._warn_of_the_rest()
        return Tariff(
            name=" ".join(str(self._get("name") or "Unnamed tariff").split()),
            calendar=self._calendar,
            energy_rates=rates,
            energy_schedule=schedule,
            demand=demand,
            coincident=coincident,
            fixed_per_month=fixed["month"] + fixed["year"] / 12,
            fixed_per_day=fixed["day"],
            minimum_per_month=minimum["month"],
            minimum_per_day=minimum["day"],
            net_metering=nets,
            eligibility=eligibility,
            warnings=tuple(dict.fromkeys(self._warnings)),
        )

    def _get(self, key: str, default: Any = None) -> Any:
        self._read.add(key)
        return self._fields.get(key, default)

    def _number(self, key: str) -> float:
        return _number(self._get(key, 0), key)

    def _monthly(self, key: str) -> list[Any]:
        values = self._get(key) or [0] * 12
        if not isinstance(values, list) or len(values) != 12:
            raise RecordError(f"{key} should list 12 months; correct it")
        return values

    def _monthly_numbers(self, key: str) -> list[float]:
        return [_number(value, f"{key}[{m}]") for m, value in enumerate(self._monthly(key))]

    def _amount(self, key: str, unit_key: str, monthly_key: str) -> dict[str, float]:
        amounts = {"day": 0.0, "month": self._number(monthly_key), "year": 0.0}
        unit = str(self._get(unit_key, "$/month")).strip().lower().removeprefix("$/")
        if amount := self._number(key):
            if unit not in amounts:
                raise RecordError(f"{unit_key} should be $/day, $/month or $/year; correct it")
            amounts |= {"month": 0.0, unit: amount}
        if key == "mincharge" and amounts["year"]:
            self._warnings.append("mincharge is not modelled: it is yearly, and bills are monthly.")
        return amounts

    def _eligibility(self) -> Eligibility:
        """A most of 0 means none."""
        return Eligibility(
            self._end(),
            self._number("peakkwcapacitymin"),
            self._number("peakkwcapacitymax") or math.inf,
            self._number("peakkwhusagemin"),
            self._number("peakkwhusagemax") or math.inf,
        )

    def _end(self) -> date | None:
        if not (given := self._get("enddate")):
            return None
        try:
            return _date(str(given))
        except (ValueError, OverflowError):
            self._warnings.append(
                f"enddate {given!r:.40} is not a date. Check that the rate is still in force."
            )
            return None

    def _net_metering(self) -> bool:
        rule = str(self._get("dgrules", "")).strip().lower()
        if rule not in ("", "net metering", "net billing instantaneous"):
            self._warnings.append(
                f"dgrules {rule!r} is not modelled: export earns the sell rate as it flows."
            )
        return rule == "net metering" or (not rule and _flag(self._get("usenetmetering")))

    def _structure(self, key: str) -> list[list[tuple[str, dict[str, Any]]]]:
        """The tiers of each period, each with its place."""
        periods = self._get(key) or []
        if isinstance(periods, list):
            periods = [next(iter(p.values()), 0) if isinstance(p, dict) else p for p in periods]
        if not isinstance(periods, list) or not all(
            isinstance(tiers, list) and all(isinstance(tier, dict) for tier in tiers)
            for tiers in periods
        ):
            raise RecordError(f"{key} should be a list of periods, each a list of tiers")
        return [
            [(f"{key}[{p}][{t}]", tier) for t, tier in enumerate(tiers or [{}])]
            for p, tiers in enumerate(periods)
        ]

    def _tier(self, place: str, fields: dict[str, Any]) -> Tier:
        for key in sorted(fields.keys() - {"rate", "adj", "max", "sell", "unit"}):
            self._warnings.append(f"{place}.{key} is not modelled: it is not a URDB field.")
        if (
            (fields or place.startswith("energy"))
            and fields.get("rate") is None
            and "adj" not in fields
        ):
            if "rate" in fields:
                raise RecordError(f"{place}.rate should be a number, not null; correct it")
            self._warnings.append(f"{place} has no rate, so it is taken to be free.")
        rate, adj, up_to, sell = (
            0.0 if fields.get(key) is None else _number(fields[key], f"{place}.{key}")
            for key in ("rate", "adj", "max", "sell")
        )
        return Tier(rate + adj, up_to if 0 < up_to < _NO_END else math.inf, export=sell)

    def _energy_tiers(self, listed: list[tuple[str, dict[str, Any]]]) -> tuple[Tier, ...]:
        tiers, unit = [], self._get("energyrateunit") or "kwh"
        for place, fields in listed:
            unit = str(fields.get("unit") or unit).strip().lower()
            base, daily = unit.removesuffix(" daily"), unit.endswith(" daily")
            if base not in ("kwh", "kwh/kw", "kwh/kva", "kwh/hp"):
                raise RecordError(f"{place}.unit should be kWh or kWh/kW, not {unit!r:.40}")
            per: Literal["month", "day", "kw", "kw_day"] = (
                ("day" if daily else "month") if base == "kwh" else ("kw_day" if daily else "kw")
            )
            tier = self._tier(place, fields)
            kw = self._kw_in(base.removeprefix("kwh/"), "energyratestructure")
            tiers.append(tier._replace(per=per, up_to=tier.up_to / kw))
        if len({tier.per for tier in tiers[:-1]}) > 1:
            self._warnings.append(
                "energyratestructure mixes tier units. Tiers of kWh are read as steps within a "
                "block of kWh/kW; check a month against a bill."
            )
        unpriced = [i for i, (place, tier) in enumerate(listed) if _is_unpriced(tier, place)]
        return self._checked(urdb_tiers.nested(tiers, unpriced), listed[0][0])

    def _checked(self, tiers: dict[int, Tier], first_place: str) -> tuple[Tier, ...]:
        self._warnings += urdb_tiers.doubts(tiers, first_place.removesuffix("[0]"))
        return tuple(tiers.values())

    def _energy(self, nets: bool) -> tuple[tuple[tuple[Tier, ...], ...], RateSchedule]:
        rates = [self._energy_tiers(tiers) for tiers in self._structure("energyratestructure")]
        if not rates:
            self._warnings.append("energyratestructure is missing, so energy is taken to be free.")
            rates = [(Tier(0.0),)]
        numbers = self._hours("energy", len(rates))
        if any(fuel := self._monthly_numbers("fueladjustmentsmonthly")):
            numbers = numbers + len(rates) * np.arange(12)[:, None, None]
            rates = [tuple(t._replace(rate=t.rate + f) for t in r) for f in fuel for r in rates]
        if nets:
            rates = [tuple(tier._replace(export=tier.rate) for tier in tiers) for tiers in rates]
        return tuple(rates), RateSchedule.by_month(numbers)

    def _hours(self, kind: str, count: int) -> Ints:
        """The period of each [month][day type][quarter hour]."""
        weekday, weekend = (
            self._grid(f"{kind}{days}schedule", count) for days in ("weekday", "weekend")
        )
        return np.stack([weekday] * 5 + [weekend] * 3, axis=1)

    def _grid(self, key: str, count: int) -> Ints:
        rows = self._get(key) or ([[0] * 24] * 12 if count == 1 else None)
        if not (
            isinstance(rows, list)
            and len(rows) == 12
            and all(isinstance(row, list) and len(row) in (24, 48, 96) for row in rows)
        ):
            raise RecordError(f"{key} should hold 12 months of 24 hours; correct it")
        periods = [self._periods(row, f"{key}[{m}]", count) for m, row in enumerate(rows)]
        return np.array([np.repeat(row, 96 // len(row)) for row in periods])

    @staticmethod
    def _periods(values: list[Any], place: str, count: int) -> list[int]:
        numbers = [_number(value, f"{place}[{i}]") for i, value in enumerate(values)]
        for i, number in enumerate(numbers):
            if not (number.is_integer() and 0 <= number < count):
                raise RecordError(
                    f"{place}[{i}] names period {number:g}, but the rates are numbered from 0 to "
                    f"{count - 1}; correct it"
                )
        return [int(number) for number in numbers]

    def _charges(self, key: str, unit_key: str) -> list[DemandCharge]:
        """One for each period of the structure, at any time and all year."""
        periods = self._structure(key)
        if not periods:
            return []
        in_tiers = next((t["unit"] for tiers in periods for _, t in tiers if t.get("unit")), None)
        stated = self._get(unit_key) or in_tiers or self._get("demandunits") or "kW"
        unit = str(stated).strip().lower()
        base, daily = unit.removesuffix(" daily"), unit.endswith(" daily")
        if base not in ("kw", "kva", "hp"):
            raise RecordError(f"{unit_key} should be kW, kVA or hp, not {unit!r:.40}; correct it")
        if daily:
            self._warnings.append(f"{unit_key} {unit!r} is read as the month's peak, each day.")
        kw = self._kw_in(base, unit_key)
        tiers = [
            self._checked({i: self._tier(*tier) for i, tier in enumerate(period)}, period[0][0])
            for period in periods
        ]
        return [
            DemandCharge(
                ANY_TIME,
                tuple(Tier(tier.rate / kw, tier.up_to * kw) for tier in period),
                self._calendar,
                window_s=self._window_s(),
                daily=daily,
                kva=base == "kva",
                power_factor=kw if base == "kva" else 1.0,
            )
            for period in tiers
        ]

    def _kw_in(self, unit: str, key: str) -> float:
        if unit == "kva" and self._billing.power_factor is None:
            self._warnings.append(
                f"{key} is in kVA, which is read at a power factor of 1. Set power_factor in "
                "[billing], or pass --power-factor to bill."
            )
        return {"hp": _KW_PER_HP, "kva": self._billing.power_factor or 1.0}.get(unit, 1.0)

    def _window_s(self) -> int:
        minutes = self._number("demandwindow") or _USUAL_WINDOW_MINUTES
        nearest = min(_WINDOWS_MINUTES, key=lambda known: abs(known - minutes))
        if nearest != minutes:
            self._warnings.append(f"demandwindow {minutes:g} is read as {nearest} minutes.")
        return 60 * nearest

    def _demand(self) -> tuple[DemandCharge, ...]:
        """The ratchet is the flat charge's. With none that costs anything, it is the others'."""
        ratchets = self._ratchets()
        flat, timed = self._flat_demand(ratchets), self._timed_demand()
        if not any(ratchets) or any(tier.rate for charge in flat for tier in charge.tiers):
            return (*flat, *timed)
        said = "lookbackpercent or demandratchetpercentage"
        if timed:
            self._warnings.append(
                f"{said} is applied to each period's own earlier peaks, as the record has no flat "
                "demand charge. The utility may also count the peaks of other periods."
            )
        elif not flat:
            self._warnings.append(f"{said} is not modelled: the record has no demand charge.")
        return (
            *flat,
            *(
                replace(charge, ratchet=ratchet, season=season)
                for charge in timed
                for ratchet in dict.fromkeys(ratchets)
                if (season := charge.season & _season([r == ratchet for r in ratchets])).any()
            ),
        )

    def _flat_demand(self, ratchets: list[Ratchet | None]) -> list[DemandCharge]:
        charges = self._charges("flatdemandstructure", "flatdemandunit")
        if not charges:
            return []
        if len(charges) > 1 and not self._get("flatdemandmonths"):
            raise RecordError("flatdemandmonths is missing; add the period of each of 12 months")
        numbers = self._periods(self._monthly("flatdemandmonths"), "flatdemandmonths", len(charges))
        terms = list(zip(numbers, ratchets, strict=True))
        return [
            replace(charges[term[0]], ratchet=term[1], season=_season([t == term for t in terms]))
            for term in dict.fromkeys(terms)
            # A free month's peak still counts if a later month's ratchet looks back at it.
            if any(ratchets) or any(tier.rate for tier in charges[term[0]].tiers)
        ]

    def _ratchets(self) -> list[Ratchet | None]:
        """The one in force in each month."""
        months = frozenset(
            m + 1 for m, on in enumerate(self._monthly("lookbackmonths")) if _flag(on)
        )
        months_back = min(int(self._number("lookbackrange")), 120)
        shares = self._monthly_numbers("demandratchetpercentage")
        if share := self._number("lookbackpercent"):
            shares = [share] * 12
        if any(shares) and not months and months_back <= 0:
            key = "lookbackpercent" if share else "demandratchetpercentage"
            self._warnings.append(f"{key} does not say how far it looks back; 11 months are used.")
        months_back = months_back if months_back > 0 else _USUAL_MONTHS_BACK
        rest = (months_back, months or frozenset(range(1, 13)))
        return [Ratchet(s / 100 if s > 1 else s, *rest) if s > 0 else None for s in shares]

    def _timed_demand(self) -> list[DemandCharge]:
        charges = self._charges("demandratestructure", "demandrateunit")
        if not charges:
            return []
        numbers = self._hours("demand", len(charges))
        schedule = RateSchedule.by_month(numbers)
        return [
            replace(
                charge,
                name=f"period {n + 1}",
                schedule=schedule,
                rate_number=n,
                season=_season((numbers == n).any(axis=(1, 2))),
            )
            for n, charge in enumerate(charges)
            if any(tier.rate for tier in charge.tiers)
        ]

    def _coincident(self) -> tuple[CoincidentCharge, ...]:
        """Each priced period bills one peak of the grid a month, somewhere within its hours."""
        key = "coincidentratestructure"
        periods = self._charges(key, "coincidentrateunit")
        priced = {n: c for n, c in enumerate(periods) if any(tier.rate for tier in c.tiers)}
        if not priced:
            return ()
        if any(charge.daily or len(charge.tiers) > 1 for charge in priced.values()):
            self._warnings.append(f"{key} is not modelled: it has tiers or daily rates.")
            return ()
        numbers = self._grid("coincidentschedule", len(periods))
        if self._billing.coincident_hours:
            numbers = np.where(_quarters(self._billing.coincident_hours), numbers, _NO_PERIOD)
        elif np.isin(numbers, list(priced)).all(axis=1).any():
            self._warnings.append(
                f"{key} is not modelled: the record does not say at what hours the grid peaks. "
                'To bill an estimate, set coincident_hours = "16:00-19:00", with the utility\'s '
                "hours, in [billing], or pass --coincident-hours to bill."
            )
            return ()
        schedule = RateSchedule.by_month(np.stack([numbers] * 8, axis=1))
        charges = []
        for n, charge in priced.items():
            if n in numbers:
                name, rate = f"coincident period {n + 1}", charge.tiers[0].rate
                charges.append(CoincidentCharge(name, rate, self._calendar, schedule, n))
            else:
                self._warnings.append(
                    f"{key}[{n}] is never billed: it has no hours, or only some outside "
                    "coincident_hours."
                )
        return tuple(charges)

    def _warn_of_the_service(self) -> None:
        service = str(self._get("servicetype", "")).strip()
        if left_out := _LEFT_OUT_BY_SERVICE.get(service.lower()):
            self._warnings.append(
                f"servicetype is {service}, so {left_out} is not billed. Add it with a file of "
                "prices, or type the whole tariff."
            )
        if (country := str(self._get("country") or "USA")).upper() not in ("USA", "US"):
            self._warnings.append(
                f"country is {country!r:.40}. Amounts are in the record's money, but shown as USD."
            )

    def _warn_of_the_rest(self) -> None:
        for key, value in self._fields.items():
            if key in self._read or not value:
                continue
            if key in _NOT_MODELLED:
                self._warnings.append(f"{key} is not modelled: {_NOT_MODELLED[key]}.")
            elif "schedule" in key and key.startswith(("demand", "coincident")):
                continue
            elif any(word in key for word in _PRICED_WORDS) and "comment" not in key:
                close = difflib.get_close_matches(key, self._read, n=1, cutoff=0.85)
                hint = f" Did you mean {close[0]}?" if close else ""
                self._warnings.append(f"{key} is not modelled: the field is unknown.{hint}")
