"""Joins the single answers into one design, and repairs it until it passes its own simulations.

Each answer has used up slack that the others counted on, so together they may well fall short.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from gateway.studies.size.answer import SizingAnswer
from gateway.studies.size.design import Design, charger_names, kinds_of
from gateway.studies.size.evaluator import DesignEvaluator, faults
from gateway.studies.size.events import EventIncome
from gateway.studies.size.questions import starting_design
from gateway.studies.size.trial import TrialResult
from gateway.studies.size.vehicles import plenty, short_kinds

# A judgement: each try simulates the whole file, and the steps have grown large by then.
_MOST_TRIES = 8
# Judgements: a peak this near the limit was held down by it. A repair adds this share of the
# chargers' mean power to the limit, and of their number to the chargers, times the tries so far.
_BINDING_SHARE, _REPAIR_SHARE = 0.95, 0.1
# A vehicle costs more than a charger or a few kW, so it is added only after this many tries.
_TRIES_BEFORE_VEHICLES = 2
# Where even ample equipment ends emptier, a design may end emptier by this share of the work's
# energy more. A judgement: the last duties' consumption alone moves it that much.
_DRAWN_DOWN_NOISE = 0.005


class Combined(NamedTuple):
    """The design to buy, and how it came about."""

    design: Design
    without_spares: Design
    passes: bool
    check: TrialResult
    """On the whole file, with no sun, as `simulate` runs its site file."""
    repairs: list[str]


def combine(
    evaluator: DesignEvaluator, found: Mapping[str, SizingAnswer], events: EventIncome, spares: int
) -> Combined:
    base = starting_design(evaluator)

    def answer(question: str) -> Design:
        return found[question].design if question in found else base

    joined = (
        answer("v2g")
        .with_chargers(answer("chargers").chargers)
        ._replace(
            vehicles=answer("vehicles").vehicles,
            limit_kw=answer("connection").limit_kw,
            solar_kw=answer("solar").solar_kw,
        )
    )
    repairer = _Repairer(evaluator, base, found)
    design = _without_idle_chargers(evaluator, joined)
    # A single answer may have used what a search allows and the whole file's check does not, such
    # as ending a little emptier. That is mended at once, which saves a simulation that must fail.
    for question, more in (("connection", _more_connection), ("chargers", _more_chargers)):
        own, best = (evaluator.total(d, evaluator.first_seed) for d in (answer(question), base))
        if not repairer.within(own, best):
            design = more(evaluator, design, base, _REPAIR_SHARE)
    start, design = design, repairer.repaired(design)
    repairs = _added(evaluator, joined, design)
    if design.solar_kw and design != start:
        # A fleet that counts on the sun needs more in hand for a cloudy day, which may cost more
        # than the panels save.
        sunless = repairer.repaired(start._replace(solar_kw=0.0))
        if repairer.passes(sunless) and evaluator.cost(sunless) < evaluator.cost(design):
            design, repairs = sunless, _added(evaluator, joined, sunless)
            repairs.append("no solar, which does not pay in this design")
    if "v2g" in found and any(design.two_way):
        # With fewer vehicles and chargers there is less to discharge than the answer counted on.
        two_way, one_way = (
            evaluator.cost(each, evaluator.first_seed) - events.a_year(each)
            for each in (design, design.one_way())
        )
        if one_way <= two_way and repairer.passes(design.one_way()):
            design = design.one_way()
            repairs.append("no bidirectional chargers, which do not pay in this design")
    needed = design
    if spares:
        spared = design.with_chargers(tuple(n and n + spares for n in design.chargers))
        if evaluator.work:
            spared = spared._replace(vehicles=tuple(n and n + spares for n in design.vehicles))
        design = repairer.repaired(spared)
        repairs += _added(evaluator, spared, design)
    return Combined(design, needed, repairer.passes(design), repairer.check(design), repairs)


class _Repairer:
    """Adds to a design until it passes. It adds vehicles only if they were asked about."""

    def __init__(self, evaluator: DesignEvaluator, base: Design, asked: Collection[str]) -> None:
        self._evaluator, self._base, self._asked = evaluator, base, asked
        self._whole = [evaluator.whole]
        self._incurable_kwh = 0.0
        """How much emptier the fleet ends whatever chargers it has. Known once repairs fail."""

    def check(self, design: Design) -> TrialResult:
        return self._evaluator.results(design._replace(solar_kw=0.0), self._whole)[0]

    def passes(self, design: Design) -> bool:
        return self._confirmed(design) and self._evaluator.serves(design)

    def repaired(self, design: Design) -> Design:
        """If none passes, the one with the fewest faults."""
        tried = [design]
        while not self.passes(design):
            design = self._stronger(design, len(tried))
            if design in tried or len(tried) == _MOST_TRIES:
                self._allow_the_incurable(tried[-1])
                nearest = min(tried, key=lambda each: faults(self.check(each))[0])
                return next(filter(self.passes, tried), nearest)
            tried.append(design)
        return design

    def _allow_the_incurable(self, design: Design) -> None:
        """A small fleet may end one duty down where a larger does not. That is worth no vehicle."""
        evaluator = self._evaluator
        if evaluator.work and self.check(design).drawn_down_kwh > 0:
            ample = self.check(evaluator.ample(design))
            duty_kwh = sum(
                work.kwh / work.duties for work in evaluator.work.values() if work.duties
            )
            if ample.drawn_down_kwh <= duty_kwh:
                self._incurable_kwh = ample.drawn_down_kwh

    def _confirmed(self, design: Design) -> bool:
        own = self.check(design)
        if self.within(own, TrialResult()):
            return True
        best = self.check(self._yardstick())
        emptier_kwh = max(best.drawn_down_kwh, self._incurable_kwh)
        return self.within(own, best._replace(drawn_down_kwh=emptier_kwh))

    def within(self, own: TrialResult, best: TrialResult) -> bool:
        """By the strict rule of the whole file's check."""
        evaluator = self._evaluator
        share = evaluator.strict_late_share if evaluator.work else evaluator.late_share
        noise_kwh = max(_DRAWN_DOWN_NOISE * evaluator.whole.work_kwh, evaluator.noise_kwh(best))
        return (
            own.missed <= best.missed + share * own.work + 1e-6
            and own.reserve_breaches <= best.reserve_breaches
            and own.drawn_down_kwh <= (best.drawn_down_kwh + noise_kwh) * (best.drawn_down_kwh > 0)
        )

    def _yardstick(self) -> Design:
        """For the whole file. If vehicles were asked about, too few of them are no excuse."""
        evaluator = self._evaluator
        reference = evaluator.reference
        if "vehicles" not in self._asked or evaluator.faultless(reference, self._whole):
            return evaluator.yardstick(self._whole)
        fleet = tuple(map(plenty, evaluator.work.values(), reference.vehicles))
        return evaluator.ample(reference._replace(vehicles=fleet))

    def _stronger(self, design: Design, tries: int) -> Design:
        """Back towards the design that the searches began with, and only then beyond it."""
        evaluator = self._evaluator
        if self._confirmed(design):
            failed, samples, best = design, evaluator.samples, evaluator.yardstick()
        else:
            failed, samples, best = design._replace(solar_kw=0.0), self._whole, self._yardstick()
        short = short_kinds(evaluator, failed, samples, best)
        peak_kw = evaluator.total(failed, samples).peak_kw
        stronger = self._with_more_power(design, self._base, short, peak_kw, tries)
        if "vehicles" in self._asked and (stronger == design or tries > _TRIES_BEFORE_VEHICLES):
            # While there are other cures, no kind grows beyond a number that is known to serve.
            fleet = zip(evaluator.work, design.vehicles, self._base.vehicles, strict=True)
            counts = (n + (k in short and (n < top or stronger == design)) for k, n, top in fleet)
            stronger = stronger._replace(vehicles=tuple(counts))
        if stronger == design:
            return self._with_more_power(design, evaluator.ample(self._base), short, peak_kw, tries)
        return stronger

    def _with_more_power(
        self, design: Design, most: Design, short: Collection[str], peak_kw: float, tries: int
    ) -> Design:
        evaluator, share = self._evaluator, tries * _REPAIR_SHARE
        if _BINDING_SHARE * design.limit_kw <= peak_kw and design.limit_kw < most.limit_kw:
            design = _more_connection(evaluator, design, most, share)
            # A fleet that only ends a little emptier lacks power. Sessions may lack a charger too.
            if not short and (evaluator.work or tries == 1):
                return design
        return _more_chargers(evaluator, design, most, share, short)


def _more_connection(
    evaluator: DesignEvaluator, design: Design, most: Design, share: float
) -> Design:
    mean_kw = max(sample.work_kwh / sample.days / 24 for sample in evaluator.samples)
    limit_kw = math.ceil(design.limit_kw + share * mean_kw + 1e-6)
    return design._replace(limit_kw=min(most.limit_kw, limit_kw))


def _more_chargers(
    evaluator: DesignEvaluator,
    design: Design,
    most: Design,
    share: float,
    short: Collection[str] = (),
) -> Design:
    """Of those that fit the kinds that are short. A table that was emptied comes back last."""
    kinds = short or [kind for kind, work in evaluator.work.items() if work.duties]
    tables = [
        n
        for n, group in enumerate(evaluator.site.chargers)
        if design.chargers[n] < most.chargers[n]
        and (not kinds or any(map(group.fits, kinds)))
        and not (evaluator.work and _has_a_plug_to_spare(evaluator, design, n))
    ]
    for n in [n for n in tables if design.chargers[n]] or tables:
        count = design.chargers[n] + max(1, round(share * design.chargers[n]))
        design = design.with_count(n, min(count, most.chargers[n]))
    return design


def _has_a_plug_to_spare(evaluator: DesignEvaluator, design: Design, table: int) -> bool:
    """Even with every vehicle that fits that table plugged in."""
    group, fleet = evaluator.site.chargers[table], zip(evaluator.work, design.vehicles, strict=True)
    return design.chargers[table] * group.connectors > sum(n for k, n in fleet if group.fits(k))


def _without_idle_chargers(evaluator: DesignEvaluator, design: Design) -> Design:
    """Those whose plug fits no vehicle that is left."""
    kinds = [kind for kind, n in zip(kinds_of(evaluator.site), design.vehicles, strict=True) if n]
    tables = zip(evaluator.site.chargers, design.chargers, strict=True)
    return design.with_chargers(
        tuple(n * (not kinds or any(map(g.fits, kinds))) for g, n in tables)
    )


def _added(evaluator: DesignEvaluator, before: Design, after: Design) -> list[str]:
    site = evaluator.site
    names = [*kinds_of(site), *(f"of {name}" for name in charger_names(site)), "kW of connection"]
    old, new = ((*d.vehicles, *d.chargers, d.limit_kw) for d in (before, after))
    return [f"{b - a:,g} more {name}" for name, a, b in zip(names, old, new, strict=True) if b > a]
