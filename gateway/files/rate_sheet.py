"""The tariff form that a person types from a rate sheet."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from gateway.site.base import Name, NonNegative, Positive, Section
from gateway.site.billing import BillingCalendar, WindowMinutes
from gateway.site.holidays import MONTHS, WEEKDAYS, month_and_day, name_index
from optimizer.arrays import Bools, Ints
from optimizer.tariff import DemandCharge, Ratchet, RateSchedule, Tariff, TariffCalendar, Tier
from optimizer.tariff.calendar import HOLIDAY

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


def _hours(text: str) -> list[int]:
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


def _mask(places: list[int] | None, size: int) -> Bools:
    return np.ones(size, dtype=bool) if places is None else np.isin(np.arange(size), places)


Price = Annotated[float, Field(strict=True)]
Dates = Annotated[list[int] | None, _ranges(_dates)]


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


class _Rate(Section):
    name: Name | None = None
    dates: Dates = None
    days: Annotated[list[int] | None, _ranges(_days)] = None
    hours: Annotated[list[int] | None, _ranges(_hours)] = None
    rate: Price | None = None
    adjustment: Price = 0.0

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
    per: Literal["month", "day"] = "month"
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
        return self

    @property
    def label(self) -> str:
        return self.name or "any time"

    def built(self, calendar: TariffCalendar, schedule: RateSchedule | None) -> DemandCharge:
        return DemandCharge(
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
        )


class RateSheet(BillingCalendar):
    """A whole typed tariff file, which `tariff` turns into a `Tariff`."""

    name: Name = "Unnamed tariff"
    currency: Annotated[str, Field(min_length=1, max_length=8)] = "USD"
    fixed_per_month: Price = 0
    fixed_per_day: Price = 0
    minimum_per_month: NonNegative = 0
    minimum_per_day: NonNegative = 0
    export_rate: Price = 0
    net_metering: bool = False
    energy: list[EnergyRate] = Field(min_length=1, max_length=100)
    demand: list[DemandRate] = Field(default=[], max_length=50)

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
        return self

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
        if not any(charge.timed for charge in seasons):
            return None
        return RateSchedule.by_date(np.any([c.times for c in seasons], axis=0).astype(np.int64))

    def tariff(self, calendar: TariffCalendar) -> Tariff:
        return Tariff(
            name=self.name,
            calendar=calendar,
            energy_rates=tuple(e.built(self.net_metering, self.export_rate) for e in self.energy),
            energy_schedule=RateSchedule.by_date(self._energy_numbers()),
            demand=tuple(d.built(calendar, self._demand_schedule(d.label)) for d in self.demand),
            fixed_per_month=self.fixed_per_month,
            fixed_per_day=self.fixed_per_day,
            minimum_per_month=self.minimum_per_month,
            minimum_per_day=self.minimum_per_day,
            net_metering=self.net_metering,
            currency=self.currency,
        )


def _first_of(times: Bools) -> str:
    month, day, day_type, quarter = np.argwhere(times)[0].tolist()
    kind = "holiday" if day_type == HOLIDAY else WEEKDAYS[day_type].title()
    clock = f"{quarter // 4:02d}:{15 * (quarter % 4):02d}"
    return f"at {clock} on {MONTHS[month].title()} {day + 1}, if it is a {kind}"
