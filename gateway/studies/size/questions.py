"""The four sizing questions. Each changes one thing, from a design that serves the fleet."""

import math
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean
from typing import Any, NamedTuple

from gateway.studies.size.design import Design, charger_kw, charger_name, discharge_kw
from gateway.studies.size.evaluator import DesignEvaluator

# A judgement: five or six rounds of bisection, each of which simulates every sample.
_CONNECTION_STEPS = 40
# A judgement: the search starts this far above the peak drawn, to allow for the site's margin.
_ABOVE_PEAK = 1.25
# The arrays tried, as shares of the site's energy. A judgement: doubling covers it in four runs.
_SOLAR_SHARES = (0.125, 0.25, 0.5, 1.0)


class SizingAnswer(NamedTuple):
    """The answer to one question: the design found, a sentence, and figures for JSON."""

    design: Design
    sentence: str
    figures: dict[str, Any]


def answers(evaluator: DesignEvaluator, asked: Collection[str]) -> dict[str, SizingAnswer]:
    base = evaluator.written if evaluator.serves(evaluator.written) else _enlarged(evaluator)
    threads = ThreadPoolExecutor(len(QUESTIONS))
    try:
        futures = {
            q: threads.submit(ask, evaluator, base) for q, ask in QUESTIONS.items() if q in asked
        }
        return {question: future.result() for question, future in futures.items()}
    finally:
        threads.shutdown(wait=False)  # after a fault, the pool's own shutdown ends the searches


def _enlarged(evaluator: DesignEvaluator) -> Design:
    """A larger connection if that is enough, or else more chargers, or else both."""
    ample, written = evaluator.ample, evaluator.written
    steps = (written._replace(limit_kw=ample.limit_kw), written._replace(chargers=ample.chargers))
    return next((design for design in steps if evaluator.serves(design)), ample)


def _least(fails: int, serves: int, works: Callable[[int], bool]) -> int:
    """By bisection. The result works, and one less does not or is `fails`."""
    while serves - fails > 1:
        middle = (fails + serves) // 2
        fails, serves = (fails, middle) if works(middle) else (middle, serves)
    return serves


def _chargers(evaluator: DesignEvaluator, base: Design) -> SizingAnswer:
    """The most powerful kind is cut first, since it costs most."""
    groups, design = evaluator.site.chargers, base
    for n in sorted(range(len(groups)), key=lambda n: -charger_kw(groups[n])):

        def works(count: int, n: int = n, design: Design = design) -> bool:
            return evaluator.serves(design.with_count(n, count))

        others = sum(design.chargers) - design.chargers[n]
        design = design.with_count(n, _least(-1 if others else 0, design.chargers[n], works))
    kinds = [
        {"kind": charger_name(group), "first_id": group.ids[0], "now": len(group.ids), "fewest": n}
        for group, n in zip(groups, design.chargers, strict=True)
    ]
    listed = ", ".join(f"{kind['fewest']} of {kind['kind']} (now {kind['now']})" for kind in kinds)
    return SizingAnswer(design, f"The fewest chargers: {listed}.", {"kinds": kinds})


def _connection(evaluator: DesignEvaluator, base: Design) -> SizingAnswer:
    # No limit above the peak that it draws anyway is of use, so the search is finest below that.
    top_kw = min(
        base.limit_kw, _ABOVE_PEAK * max(evaluator.total(base).peak_kw, evaluator.building_kw, 1.0)
    )
    if not evaluator.serves(base._replace(limit_kw=math.ceil(top_kw))):
        top_kw = base.limit_kw
    step_kw = max(1, round((top_kw - evaluator.building_kw) / _CONNECTION_STEPS))

    def limited(steps: int) -> Design:
        return base._replace(limit_kw=min(steps * step_kw, math.ceil(top_kw), base.limit_kw))

    fails = max(0, math.ceil(evaluator.building_kw / step_kw) - 1)
    design = limited(
        _least(fails, math.ceil(top_kw / step_kw), lambda n: evaluator.serves(limited(n)))
    )
    sentence = (
        f"The smallest grid connection: {design.limit_kw:,g} kW (now "
        f"{evaluator.written.limit_kw:,g}), to within {step_kw} kW."
    )
    if evaluator.building_kw:
        sentence += f" The building alone draws up to {evaluator.building_kw:,.0f} kW."
    return SizingAnswer(design, sentence, {"smallest_kw": design.limit_kw, "step_kw": step_kw})


def _solar(evaluator: DesignEvaluator, base: Design) -> SizingAnswer:
    samples = evaluator.samples
    used_kw = fmean(s.work_kwh / s.days / 24 + max(0.0, s.building_kw.mean()) for s in samples)
    whole_kw = used_kw / max(fmean(float(sample.sun.mean()) for sample in samples), 0.01)
    sizes_kw = sorted({max(1.0, float(f"{share * whole_kw:.2g}")) for share in _SOLAR_SHARES})
    designs = [base._replace(solar_kw=kw) for kw in sizes_kw]
    evaluator.start(*designs)
    best = min([base, *filter(evaluator.serves, designs)], key=evaluator.cost)
    shown = best if best.solar_kw else designs[0]
    saving = evaluator.total(base).running_cost - evaluator.total(shown).running_cost
    worth = saving / shown.solar_kw
    finding = f"{best.solar_kw:,g} kW costs least" if best.solar_kw else "none pays"
    finding += ", and is the most that was tried" if best == designs[-1] else ""
    sentence = (
        f"Solar: {finding}. {shown.solar_kw:,g} kW saves {worth:,.0f} a year for each kW, against "
        f"a price of {evaluator.prices.solar:,g}."
    )
    figures = {"best_kw": best.solar_kw, "tried_kw": sizes_kw, "saving_per_kw": round(worth, 2)}
    return SizingAnswer(best, sentence, figures)


def _v2g(evaluator: DesignEvaluator, base: Design) -> SizingAnswer:
    one_way, two_way = base._replace(v2g=False), base._replace(v2g=True)
    if not evaluator.site.vehicles:
        sentence = "Bidirectional chargers: not tried, since the site file has no [[vehicles]]."
        return SizingAnswer(base, sentence, {"pays": None})
    evaluator.start(one_way, two_way)
    pairs = zip(evaluator.results(one_way), evaluator.results(two_way), strict=True)
    savings = [without.running_cost - given.running_cost for without, given in pairs]
    saving, kw = fmean(savings), discharge_kw(evaluator.site, two_way)
    extra = evaluator.prices.v2g * kw
    pays = saving > extra and evaluator.serves(two_way)
    finding = "they pay" if pays else "they do not pay"
    if saving > extra and not pays:
        finding = "they save money, but the fleet is served less well"
    saves = f"saves {saving:,.0f} a year" if saving > 0 else "saves nothing"
    spread = f" ({min(savings):,.0f} to {max(savings):,.0f} by sample)" if savings[1:] else ""
    sentence = (
        f"Bidirectional chargers: {finding}. {kw:,g} kW of discharge {saves}{spread}, and "
        f"costs {extra:,.0f} a year."
    )
    figures = {"pays": pays, "saving": round(saving, 2), "extra_cost": round(extra, 2)}
    return SizingAnswer(two_way if pays else one_way, sentence, figures)


QUESTIONS: dict[str, Callable[[DesignEvaluator, Design], SizingAnswer]] = {
    "chargers": _chargers,
    "connection": _connection,
    "solar": _solar,
    "v2g": _v2g,
}
