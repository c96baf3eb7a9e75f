"""The tariff form that a person types from a rate sheet."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gateway.site.base import Name, NonNegative, Positive, Section
from gateway.site.billing import BillingCalendar, WindowMinutes
from gateway.site.holidays import MONTHS, WEEKDAYS, month_and_day, name_index
from optimizer.arrays import Bools, Ints
from optimizer.tariff import (
    CoincidentCharge,
    DemandCharge,
    PeakHours,
    Ratchet,
    RateSchedule,
    Tariff,
    TariffCalendar,
    Tax,
    Tier,
)
from optimizer.tariff.calendar import ALL_YEAR, HOLIDAY

_RANGE = re.compile(r"\s*(?:-|\u2013|\u2014|\bto\b)\s*")
_DAY_GROUPS = {"weekday": [0, 1, 2, 3, 4], "weekend": [5, 6, HOLIDAY], "holiday": [HOLIDAY]}
_REAL_DATES = np.arange(31) < np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])[:, None]


def _wrapping(first: int, count: int, size: int) -> list[int]:
    return [(first + step) % size for step in range(count)]


def _dates(text: str) -> list[int]:
    """Places in a year of 12 times 31 days. Both ends are included."""
    ends = [month_and_day(part) for part in _RANGE.split(text, maxsplit=1)]
    first = 31 * (ends[0][0] - 1) + (ends[0][1] or 1) - 1
    # A season that ends on 28 February takes in the leap day.
    last = 31 * (ends[-1][0] - 1) + (31 if ends[-1] == (2, 28) else ends[-1][1] or 31) - 1
    return _wrapping(first, (last - first) % 372 + 1, 372)


def _days(text: str) -> list[int]:
    if group := _DAY_GROUPS.get(text.lower().removesuffix("s")):
        return group
    try:
        ends = [name_index(part, WEEKDAYS) for part in _RANGE.split(text, maxsplit=1)]
    except ValueError:
        raise ValueError(
            f'write "weekdays", "weekends", "holidays", "Sat" or "Mon-Sat", not {text!r}'
        ) from None
    return _wrapping(ends[0], (ends[-1] - ends[0]) % 7 + 1, 7)


def quarter_hours(text: str) -> list[int]:
    """Quarter hours of the day. The end is not included."""
    found = [re.fullmatch(r"(\d\d?)(?::(00|15|30|45))?", part) for part in _RANGE.split(text)]
    ends = [4 * int(end[1]) + int(end[2] or 0) // 15 for end in found if end]
    if len(found) != 2 or len(ends) != 2 or max(ends) > 96 or ends[0] == ends[1]:
        raise ValueError(
            f'write hours as "08:30-12:00", on the 24-hour clock and on quarter hours, not {text!r}'
        )
    return _wrapping(ends[0], (ends[1] - ends[0]) % 96 or 96, 96)


def _ranges(read: Callable[[str], list[int]]) -> BeforeValidator:
    """Takes one range, a list of them, or several with commas between."""

    def places(given: object) -> list[int]:
        texts = given if isinstance(given, list) else [given]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise ValueError('write it as text in "quotes"')
        parts = ",".join(map(str, texts)).split(",")
        return [place for part in parts for place in read(part.strip())]

    return BeforeValidator(places)


def _dated_hours(text: str) -> tuple[datetime, datetime]:
    """Both ends are asked for, since grid operators name an hour by its end as often as not."""
    day, _, hours = text.strip().partition(" ")
    try:
        midnight, quarters = (
            datetime.combine(date.fromisoformat(day), time()),
            quarter_hours(hours.strip()),
        )
        start = midnight + timedelta(minutes=15 * quarters[0])
        return start, start + timedelta(minutes=15 * len(quarters))
    except (ValueError, OverflowError):
        raise ValueError(
            'write the date and both ends, on quarter hours: "2026-07-15 17:00-18:00", '
            f"not {text!r}"
        ) from None


def _checked_hours(text: str) -> str:
    _dated_hours(text)
    return text


def _month_number(given: object) -> int:
    if not isinstance(given, str):
        raise ValueError('write the name of a month, such as "Apr"')
    return name_index(given, MONTHS) + 1


def _mask(places: list[int] | None, size: int) -> Bools:
    return np.ones(size, dtype=bool) if places is None else np.isin(np.arange(size), places)


Price = Annotated[float, Field(strict=True)]
Dates = Annotated[list[int] | None, _ranges(_dates)]
DatedHours = Annotated[str, AfterValidator(_checked_hours)]
Percent = Annotated[float, Field(ge=0, le=100, strict=True)]


class _Tier(Section):
    rate: Price

    @property
    def end(self) -> tuple[str, float] | None:
        ends = [(key, limit) for key, limit in self if key != "rate" and limit is not None]
        if len(ends) > 1:
            raise ValueError(f"a tier has both {ends[0][0]} and {ends[1][0]}; keep one")
        return ends[0] if ends else None


class EnergyTier(_Tier):
    """One block of a tiered energy rate."""

    up_to_kwh: Positive | None = None
    up_to_kwh_per_day: Positive | None = None
    up_to_kwh_per_kw: Positive | None = None


class DemandTier(_Tier):
    """One block of a tiered demand rate."""

    up_to_kw: Positive | None = None


class _Times(Section):
    dates: Dates = None
    days: Annotated[list[int] | None, _ranges(_days)] = None
    hours: Annotated[list[int] | None, _ranges(quarter_hours)] = None

    @property
    def timed(self) -> bool:
        return self.days is not None or self.hours is not None

    @property
    def season(self) -> Bools:
        return _mask(self.dates, 372).reshape(12, 31) & _REAL_DATES

    @property
    def week(self) -> Bools:
        return _mask(self.days, 8)[:, None] & _mask(self.hours, 96)

    @property
    def times(self) -> Bools:
        return self.season[:, :, None, None] & self.week


class _Rate(_Times):
    name: Name | None = None
    rate: Price | None = None
    adjustment: Price = 0.0

    def _tiers(self, listed: list[EnergyTier] | list[DemandTier]) -> tuple[Tier, ...]:
        if (self.rate is None) == (not listed):
            raise ValueError("give either rate or tiers")
        if self.rate is not None:
            return (Tier(self.rate + self.adjustment),)
        ends = [tier.end for tier in listed]
        if ends[-1] is not None or None in ends[:-1]:
            raise ValueError("every tier but the last needs its up_to limit, and the last has none")
        tiers: list[Tier] = []
        for tier in listed:
            key, limit = tier.end or ("", math.inf)
            per: Literal["month", "day", "kw"] = (
                "day" if key.endswith("per_day") else "kw" if key.endswith("per_kw") else "month"
            )
            if any(before.per == per and before.up_to >= limit for before in tiers):
                raise ValueError("each tier's limit counts from zero, so the limits must rise")
            tiers.append(Tier(tier.rate + self.adjustment, limit, per))
        return tuple(tiers)


class EnergyRate(_Rate):
    """An `[[energy]]` table: the price of a kWh, and when it applies."""

    tiers: list[EnergyTier] = Field(default=[], max_length=20)
    export_rate: Price | None = None

    @model_validator(mode="after")
    def _priced(self) -> Self:
        self._tiers(self.tiers)
        return self

    def built(self, nets: bool, export_rate: float) -> tuple[Tier, ...]:
        paid = export_rate if self.export_rate is None else self.export_rate
        return tuple(t._replace(export=t.rate if nets else paid) for t in self._tiers(self.tiers))


class RatchetRule(Section):
    """A demand charge's `ratchet`: the share of earlier peaks that is billed at least."""

    percent: Annotated[float, Field(gt=1, le=100, strict=True)]
    months_back: Annotated[int, Field(ge=1, le=120, strict=True)] = 11
    of: Dates = None

    def built(self) -> Ratchet:
        months = frozenset(place // 31 + 1 for place in self.of or range(372))
        return Ratchet(self.percent / 100, self.months_back, months)


class DemandRate(_Rate):
    """A `[[demand]]` table: the price of a kW of peak, and when and how the peak is measured."""

    tiers: list[DemandTier] = Field(default=[], max_length=20)
    per: Literal["month", "day", "year"] = "month"
    year_starts: Annotated[int | None, BeforeValidator(_month_number)] = None
    unit: Literal["kW", "kVA"] = "kW"
    window_minutes: WindowMinutes = 15
    window: Literal["block", "moving"] = "block"
    minimum_kw: NonNegative = 0
    ratchet: RatchetRule | None = None

    @model_validator(mode="after")
    def _priced(self) -> Self:
        if any(tier.rate < 0 for tier in self._tiers(self.tiers)):
            raise ValueError("a demand rate cannot be below zero")
        if self.timed and not self.name:
            raise ValueError('a charge with days or hours needs a name, such as name = "on peak"')
        if self.per == "year" and self.ratchet:
            raise ValueError("a yearly peak is carried through its year already; remove ratchet")
        if self.year_starts and self.per != "year":
            raise ValueError('year_starts is for a yearly peak; add per = "year", or remove it')
        return self

    @property
    def label(self) -> str:
        return self.name or "any time"

    def built(self, calendar: TariffCalendar, schedule: RateSchedule | None) -> DemandCharge:
        charge = DemandCharge(
            self.label,
            self._tiers(self.tiers),
            calendar,
            schedule,
            season=self.season,
            window_s=60 * self.window_minutes,
            moving=self.window == "moving",
            ratchet=self.ratchet.built() if self.ratchet else None,
            minimum_kw=self.minimum_kw,
            daily=self.per == "day",
            kva=self.unit == "kVA",
        )
        if self.per != "year":
            return charge
        # Its dates say when the peak is measured. It is billed in every month.
        ratchet = Ratchet.yearly(self.year_starts or 1)
        return replace(charge, season=ALL_YEAR, ratchet=ratchet).times(1 / 12)


class CoincidentRate(_Times):
    """A `[[coincident]]` table: the price of the load at the grid's peaks, and when those fall."""

    name: Name = "coincident peak"
    rate: NonNegative
    per: Literal["month", "year"]
    peaks_per_year: Annotated[int, Field(ge=1, le=1000, strict=True)] | None = None
    peaks_per_month: Annotated[int, Field(ge=1, le=100, strict=True)] | None = None
    known: list[DatedHours] = Field(default=[], max_length=2000)
    likely: dict[DatedHours, Annotated[float, Field(gt=0, le=1, strict=True)]] = Field(
        default={}, max_length=2000
    )

    @property
    def count(self) -> int:
        return self.peaks_per_year or self.peaks_per_month or 0

    @property
    def first_month(self) -> int:
        return self.dates[0] // 31 + 1 if self.dates else 1

    @model_validator(mode="after")
    def _counted(self) -> Self:
        if (self.peaks_per_year is None) == (self.peaks_per_month is None):
            raise ValueError(
                "give either peaks_per_year (5 for PJM) or peaks_per_month (1 for ERCOT)"
            )
        for text in (*self.known, *self.likely):
            start, _ = _dated_hours(text)
            if not self.season[start.month - 1, start.day - 1]:
                raise ValueError(f"{text!r} is outside its dates; correct one of them")
        known = sorted(map(_dated_hours, self.known))
        for (_, end), (start, _) in pairwise(known):
            if start < end:
                raise ValueError(f"known has {start:%Y-%m-%d %H:%M} twice; keep one")
        rounds = Counter(
            f"the year from {MONTHS[self.first_month - 1].title()} "
            f"{start.year - (start.month < self.first_month)}"
            if self.peaks_per_year
            else f"{start:%Y-%m}"
            for start, _ in known
        )
        for label, count in rounds.items():
            if count > self.count:
                raise ValueError(
                    f"known has {count} peaks in {label}, which has only {self.count}; move those "
                    "that are not certain to likely"
                )
        return self

    def built(self, calendar: TariffCalendar) -> CoincidentCharge:
        def placed(text: str, odds: float = 1.0) -> PeakHours:
            start, end = (at.replace(tzinfo=calendar.zone).timestamp() for at in _dated_hours(text))
            return PeakHours(start, end, odds)

        rounds = 1 if self.peaks_per_year else int(self.season.any(axis=1).sum())
        return CoincidentCharge(
            self.name,
            self.rate * (12 if self.per == "month" else 1) / (rounds * self.count),
            calendar,
            RateSchedule.by_date(self.times.astype(np.int64)),
            count=self.count,
            year_starts=self.first_month if self.peaks_per_year else None,
            known=tuple(map(placed, self.known)),
            likely=tuple(placed(*entry) for entry in self.likely.items()),
        )


class TaxRate(Section):
    """A `[[tax]]` table: a price on each imported kWh, or a share of the bill before taxes."""

    name: Name
    per_kwh: Price | None = None
    percent: Percent | None = None

    @model_validator(mode="after")
    def _priced(self) -> Self:
        if (self.per_kwh is None) == (self.percent is None):
            raise ValueError("give either per_kwh or percent")
        return self

    def built(self) -> Tax:
        return Tax(self.name, self.per_kwh or 0.0, (self.percent or 0.0) / 100)


class RateSheet(BillingCalendar):
    """A whole typed tariff file, which `tariff` turns into a `Tariff`."""

    name: Name = "Unnamed tariff"
    currency: Annotated[str, Field(min_length=1, max_length=8)] = "USD"
    fixed_per_month: Price = 0
    fixed_per_day: Price = 0
    fixed_per_year: Price = 0
    minimum_per_month: NonNegative = 0
    minimum_per_day: NonNegative = 0
    export_rate: Price = 0
    net_metering: bool = False
    energy: list[EnergyRate] = Field(min_length=1, max_length=100)
    demand: list[DemandRate] = Field(default=[], max_length=50)
    coincident: list[CoincidentRate] = Field(default=[], max_length=10)
    tax: list[TaxRate] = Field(default=[], max_length=20)
    vat_percent: Percent = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.net_metering and (self.export_rate or any(e.export_rate for e in self.energy)):
            raise ValueError("net_metering pays export at the import rate; remove export_rate")
        self._energy_numbers()
        for number, charge in enumerate(self.demand):
            for other in self.demand[:number]:
                if other.label == charge.label and (other.season & charge.season).any():
                    raise ValueError(
                        f"[[demand]] number {number + 1}: {charge.label!r} is already charged on "
                        "some of these dates; change its dates, or give it a name of its own"
                    )
                apart = {"dates", "days", "hours"}
                if (
                    other.label == charge.label
                    and "year" in (other.per, charge.per)
                    and other.model_dump(exclude=apart) != charge.model_dump(exclude=apart)
                ):
                    raise ValueError(
                        f"[[demand]] number {number + 1}: the tables of the yearly peak "
                        f"{charge.label!r} may differ only in dates, days and hours; make the rest "
                        "alike, or give it a name of its own"
                    )
        return self

    @model_validator(mode="after")
    def _lines_differ(self) -> Self:
        if 0 < self.vat_percent < 1:
            raise ValueError(f"vat_percent is in percent; write {100 * self.vat_percent:g}")
        charges = [*{charge.label for charge in self.demand}, *(c.name for c in self.coincident)]
        for names in (charges, [tax.name for tax in self._taxes()]):
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(f"two lines of the bill are called {twice[0]!r}; rename one")
        return self

    def _taxes(self) -> tuple[Tax, ...]:
        vat = [Tax("VAT", share=self.vat_percent / 100, on_taxes=True)] if self.vat_percent else []
        return (*(tax.built() for tax in self.tax), *vat)

    def _charges(self, calendar: TariffCalendar) -> tuple[DemandCharge, ...]:
        """The several tables of a yearly peak make one charge."""
        yearly = {charge.label: charge for charge in self.demand if charge.per == "year"}
        tables = (charge for charge in self.demand if yearly.get(charge.label, charge) is charge)
        return tuple(table.built(calendar, self._demand_schedule(table.label)) for table in tables)

    def _energy_numbers(self) -> Ints:
        """The rate of each time. Where one rate's times lie inside another's, the narrower wins."""
        times = [rate.times for rate in self.energy]
        order = sorted(range(len(times)), key=lambda n: (self.energy[n].timed, -times[n].sum()))
        numbers = np.full((12, 31, 8, 96), -1)
        for n in order:
            for held in np.unique(numbers[times[n]]).tolist():
                if held < 0 or self.energy[held].timed != self.energy[n].timed:
                    continue
                if (times[n] & ~times[held]).any() or (times[n] == times[held]).all():
                    first, second = sorted((held + 1, n + 1))
                    raise ValueError(
                        f"[[energy]] numbers {first} and {second} both apply "
                        f"{_first_of(times[n] & times[held])}; narrow the dates, days or hours"
                    )
            numbers[times[n]] = n
        if (unpriced := (numbers < 0) & _REAL_DATES[:, :, None, None]).any():
            raise ValueError(
                f"no [[energy]] rate applies {_first_of(unpriced)}; add one with no days or hours "
                "for all other times"
            )
        return np.asarray(numbers.clip(0))

    def _demand_schedule(self, label: str) -> RateSchedule | None:
        seasons = [charge for charge in self.demand if charge.label == label]
        if not any(c.timed or (c.per == "year" and c.dates) for c in seasons):
            return None
        return RateSchedule.by_date(np.any([c.times for c in seasons], axis=0).astype(np.int64))

    def tariff(self, calendar: TariffCalendar) -> Tariff:
        return Tariff(
            name=self.name,
            calendar=calendar,
            energy_rates=tuple(e.built(self.net_metering, self.export_rate) for e in self.energy),
            energy_schedule=RateSchedule.by_date(self._energy_numbers()),
            demand=self._charges(calendar),
            fixed_per_month=self.fixed_per_month + self.fixed_per_year / 12,
            fixed_per_day=self.fixed_per_day,
            minimum_per_month=self.minimum_per_month,
            minimum_per_day=self.minimum_per_day,
            net_metering=self.net_metering,
            currency=self.currency,
            coincident=tuple(charge.built(calendar) for charge in self.coincident),
            taxes=self._taxes(),
        )


def _first_of(times: Bools) -> str:
    month, day, day_type, quarter = np.argwhere(times)[0].tolist()
    kind = "holiday" if day_type == HOLIDAY else WEEKDAYS[day_type].title()
    clock = f"{quarter // 4:02d}:{15 * (quarter % 4):02d}"
    return f"at {clock} on {MONTHS[month].title()} {day + 1}, if it is a {kind}"
