"""What the report says, worked out from the runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

from gateway.files.tariff_checks import unknown_peaks
from gateway.site.conflicts import unplugged_kinds
from gateway.site.model import Site
from gateway.studies.comparison import BEST_CAP, CapSaving, over_best_cap
from gateway.studies.inputs import building_over_limit
from gateway.studies.pack_life import PackLife
from gateway.studies.report.sources import Sources
from gateway.studies.result import StudyResult, figure_label
from optimizer.tariff import MonthBill

# A judgement: differences smaller than these are rounding, and a caution would only distract.
_WHOLE_MONTH_SHARE, _NOTABLE_KWH, _NOTABLE_KW = 0.98, 1, 0.5

_ENDING_CHARGE = "Charge left at the end"
_ONLY_IF_ANY = ("Fixed and minimum", "Utility events", _ENDING_CHARGE)
_DESCRIPTIONS = {
    "uncontrolled": "Each vehicle charges flat out on arrival, with no site limit.",
    "threshold": "Each vehicle charges at once to 80%, within the site limit.",
    "least-laxity": "The most urgent vehicle first, within the site limit.",
    "fixed-cap": "Even shares of the room under the cap that was asked for.",
    BEST_CAP: "Even shares of the room under one limit on the site, chosen in hindsight.",
    "optimal without V2G": "The gateway, with discharge turned off.",
    "optimal": "The gateway, knowing only the past.",
    "hindsight": "The cheapest plan with everything known in advance, and no part in events.",
}


class Saving(NamedTuple):
    """One kind of cost without and with the gateway, and the part of the saving due to V2G."""

    name: str
    before: float
    after: float
    by_v2g: float | None

    @property
    def total(self) -> float:
        return self.before - self.after


class PeakLine(NamedTuple):
    """One demand charge in one month: the peaks without and with the gateway, and the saving."""

    month: str
    charge: str
    building_kw: float
    before_kw: float
    after_kw: float
    saving: float


def _costs(result: StudyResult) -> dict[str, float]:
    months = result.months
    return {
        "Energy": sum(month.energy for month in months),
        "Demand": sum(month.demand for month in months),
        "Fixed and minimum": sum(month.fixed + month.minimum_topup for month in months),
        **({"Taxes": sum(month.tax for month in months)} if result.tariff.taxes else {}),
        "Utility events": -result.event_income,
        "Battery wear": result.wear,
        _ENDING_CHARGE: result.ending_charge_cost,
        "Total": result.cost,
    }


def peak_kw(result: StudyResult) -> float:
    return max(month.peak_kw for month in result.months)


@dataclass
class Findings:
    """The figures and cautions of the savings report, from the runs of each policy."""

    site: Site
    results: Mapping[str, StudyResult]
    """At least "uncontrolled" and "optimal"."""
    told: str
    """What the controller was told, as the end of a sentence."""
    notes: Sequence[str] = ()
    """Cautions about the inputs."""
    sources: Sources = field(default_factory=Sources)

    @property
    def before(self) -> StudyResult:
        return self.results["uncontrolled"]

    @property
    def after(self) -> StudyResult:
        return self.results["optimal"]

    @property
    def one_way(self) -> StudyResult | None:
        return self.results.get("optimal without V2G")

    @property
    def over_cap(self) -> CapSaving | None:
        return over_best_cap(self.site, self.results, "optimal")

    @property
    def days(self) -> float:
        return self.after.days

    @property
    def duration(self) -> str:
        count, unit = (
            (round(self.days), "day") if self.days >= 1 else (round(24 * self.days), "hour")
        )
        return f"{count:,} {unit}{'' if count == 1 else 's'}"

    @property
    def headline(self) -> str:
        """The saving in one line."""
        total, currency = self.savings[-1], self.after.tariff.currency
        share = f" ({abs(total.total) / total.before:.1%})" if total.before > 0 else ""
        caution = ""
        counts = "wear and the charge left at the end" if self.after.fleet else "wear"
        if self._partial_months and any(month.demand for month in self.after.months):
            caution = " Demand is billed by the whole month, so do not scale it up."
        return (
            f"{'Saving' if total.total >= 0 else 'Extra cost'}: {abs(total.total):,.0f} {currency}"
            f"{share} in {self.duration}. With {counts}, the site costs {total.before:,.0f} "
            f"uncontrolled and {total.after:,.0f} with the gateway.{caution}"
        )

    @property
    def _partial_months(self) -> list[str]:
        return [m.period.label for m in self.after.months if m.covered < _WHOLE_MONTH_SHARE]

    @property
    def dates(self) -> str:
        first, last = (
            f"{datetime.fromtimestamp(at, self.site.zone):%d %B %Y}".lstrip("0")
            for at in self.after.starts[[0, -1]]
        )
        return first if first == last else f"{first} to {last}"

    @cached_property
    def building(self) -> list[MonthBill]:
        return self.after.bills(self.after.base_load_kw)

    @cached_property
    def savings(self) -> list[Saving]:
        """The last is the total of the others."""
        before, after = _costs(self.before), _costs(self.after)
        one_way = _costs(self.one_way) if self.one_way else None
        return [
            Saving(name, before[name], cost, one_way[name] - cost if one_way else None)
            for name, cost in after.items()
            if name not in _ONLY_IF_ANY or before[name] or cost
        ]

    @property
    def building_bill(self) -> float:
        return sum(month.total for month in self.building)

    @property
    def charging_cost(self) -> float:
        """What uncontrolled charging adds to the building's own bill, with its wear."""
        return self.before.cost - self.building_bill

    @property
    def peaks(self) -> list[PeakLine]:
        months = zip(self.building, self.before.months, self.after.months, strict=True)
        return [
            PeakLine(
                after.period.label,
                name,
                alone.peaks_kw[name],
                before.peaks_kw[name],
                after.peaks_kw[name],
                before.demand_costs[name] - cost,
            )
            for alone, before, after in months
            for name, cost in after.demand_costs.items()
        ]

    @property
    def policies(self) -> list[tuple[str, str, StudyResult, float]]:
        """Each with its description and its peak."""
        return [
            (name, description, self.results[name], peak_kw(self.results[name]))
            for name, description in _DESCRIPTIONS.items()
            if name in self.results
        ]

    @property
    def packs(self) -> list[tuple[str, PackLife]]:
        """By kind, and then by policy."""
        rows = [(name, pack) for name, _, result, _ in self.policies for pack in result.packs]
        return sorted(rows, key=lambda row: row[1].kind)

    @property
    def peaks_kw(self) -> tuple[float, float]:
        return peak_kw(self.before), peak_kw(self.after)

    @property
    def extras(self) -> dict[str, list[float | None]]:
        """The further figures of a fleet study, in the order of `policies`."""
        runs = [result.extras for _, _, result, _ in self.policies]
        keys = [key for run in runs for key, v in run.items() if isinstance(v, int | float)]
        return {figure_label(key): [run.get(key) for run in runs] for key in keys}

    @property
    def cautions(self) -> Iterator[str]:
        """What a reader must know before quoting the saving."""
        before, after = self.before, self.after
        yield from self.notes
        yield from self.sources.warnings
        if partial := self._partial_months:
            yield (
                f"The study covers only part of {', '.join(partial)}. Demand is billed at the full "
                "monthly rate and energy only for the days studied, so do not multiply the "
                "saving up to a month or a year."
            )
        if (more_kwh := after.shortfall_kwh - before.shortfall_kwh) > _NOTABLE_KWH:
            yield (
                f"Vehicles leave with {more_kwh:,.0f} kWh less of what they need than without "
                "control, and part of the saving is that energy. Raise [policy] "
                "shortfall_cost_per_kwh to put readiness first."
            )
        limit_kw = self.site.site.import_limit_kw
        yield from building_over_limit(self.site, after.base_load_kw)
        for subject, result in (("Without control", before), ("Even with the gateway,", after)):
            if (highest_kw := float(result.site_kw.max())) > limit_kw + _NOTABLE_KW:
                yield (
                    f"{subject} the site draws up to {highest_kw:,.0f} kW, above its limit of "
                    f"{limit_kw:,.0f} kW."
                )
        if not after.base_load_kw.any():
            yield "No building load was given, so the chargers are taken to be the whole site."
        yield from unplugged_kinds(self.site)
        yield from after.tariff.warnings
        yield from unknown_peaks(after.tariff, after.months)
