"""The sizing questions. Each changes one thing, from a design that serves the fleet."""

import math
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from statistics import fmean

from gateway.studies.size.answer import SizingAnswer
from gateway.studies.size.design import Design, charger_kw, charger_names
from gateway.studies.size.estimates import chargers_needed, level_kw
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.events import EventIncome
from gateway.studies.size.search import Search
from gateway.studies.size.v2g import best_v2g
from gateway.studies.size.vehicles import fewest_vehicles

# A judgement: the steps between the building's peak and a little above the site's. Finer ones would
# only follow the noise.
_CONNECTION_STEPS = 40
# A judgement: a limit this far above the peak drawn is clear of the site's margin.
_ABOVE_PEAK = 1.25
# The arrays tried, as shares of the site's energy. A judgement: doubling covers it in four runs.
_SOLAR_SHARES = (0.125, 0.25, 0.5, 1.0)


def answers(
    evaluator: DesignEvaluator, asked: Collection[str], events: EventIncome
) -> dict[str, SizingAnswer]:
    questions: dict[str, Callable[[DesignEvaluator, Design], SizingAnswer]] = {
        "chargers": _chargers,
        "connection": _connection,
        "solar": _solar,
        "v2g": partial(best_v2g, events=events),
    }
    threads, written = ThreadPoolExecutor(len(questions) + 1), evaluator.written
    futures: dict[str, Future[SizingAnswer]] = {}
    try:
        if "vehicles" in asked:
            futures["vehicles"] = threads.submit(fewest_vehicles, evaluator)
            if not evaluator.faultless(written):
                needed = futures["vehicles"].result().design.vehicles
                fleet = tuple(map(max, written.vehicles, needed))
                evaluator.reference = written._replace(vehicles=fleet)
        base = starting_design(evaluator)
        futures |= {
            q: threads.submit(ask, evaluator, base) for q, ask in questions.items() if q in asked
        }
        return {question: future.result() for question, future in futures.items()}
    finally:
        threads.shutdown(wait=False)  # after a fault, the pool's own shutdown ends the searches


def starting_design(evaluator: DesignEvaluator) -> Design:
    """The site if it serves; or else with a larger connection, or more chargers, or both."""
    site = evaluator.reference
    ample = evaluator.ample(site)
    steps = (site, site._replace(limit_kw=ample.limit_kw), ample._replace(limit_kw=site.limit_kw))
    return next((design for design in steps if evaluator.serves(design)), ample)


def _least(evaluator: DesignEvaluator, search: Search, design: Callable[[int], Design]) -> Design:
    def works(number: int, thorough: bool) -> bool:
        return evaluator.serves(design(number), None if thorough else evaluator.first_seed)

    return design(search.run(works))


def _chargers(evaluator: DesignEvaluator, base: Design) -> SizingAnswer:
    """The most powerful kind is cut first, since it costs most."""
    groups, design = evaluator.site.chargers, base
    working = [kind for kind, work in evaluator.work.items() if work.duties]
    for n in sorted(range(len(groups)), key=lambda n: -charger_kw(groups[n])):
        others = [g for m, g in enumerate(groups) if m != n and design.chargers[m]]
        needed = not others or any(not any(g.fits(kind) for g in others) for kind in working)
        estimate = max(chargers_needed(s, evaluator.work, design, n) for s in evaluator.first_seed)
        search = Search(0 if needed else -1, estimate, design.chargers[n])
        design = _least(evaluator, search, partial(design.with_count, n))
    kinds = [
        {"kind": name, "first_id": group.ids[0], "now": len(group.ids), "fewest": n}
        for name, group, n in zip(
            charger_names(evaluator.site), groups, design.chargers, strict=True
        )
    ]
    listed = ", ".join(f"{kind['fewest']} of {kind['kind']} (now {kind['now']})" for kind in kinds)
    return SizingAnswer(design, f"The fewest chargers: {listed}.", {"kinds": kinds})


def _connection(evaluator: DesignEvaluator, base: Design) -> SizingAnswer:
    building_kw, peak_kw = evaluator.building_kw, evaluator.total(base).peak_kw
    clear_kw = min(base.limit_kw, _ABOVE_PEAK * max(peak_kw, building_kw, 1.0))
    step_kw = max(1, round((clear_kw - building_kw) / _CONNECTION_STEPS))
    # Sessions cannot move to when there is room, so they need about the peak that they drew.
    estimate_kw = max(map(level_kw, evaluator.first_seed)) if evaluator.work else peak_kw
    search = Search(
        max(0, math.ceil(building_kw / step_kw) - 1),
        math.ceil(estimate_kw / step_kw),
        math.ceil(base.limit_kw / step_kw),
    )
    design = _least(
        evaluator, search, lambda steps: base._replace(limit_kw=min(steps * step_kw, base.limit_kw))
    )
    sentence = (
        f"The smallest grid connection: {design.limit_kw:,g} kW (now "
        f"{evaluator.written.limit_kw:,g}), to within {step_kw} kW."
    )
    if building_kw:
        sentence += f" The building alone draws up to {building_kw:,.0f} kW."
    return SizingAnswer(design, sentence, {"smallest_kw": design.limit_kw, "step_kw": step_kw})


def _solar(evaluator: DesignEvaluator, base: Design) -> SizingAnswer:
    """Each further kW saves less than the last, so the first size that costs more ends it."""
    samples = evaluator.first_seed
    used_kw = fmean(s.work_kwh / s.days / 24 + max(0.0, s.building_kw.mean()) for s in samples)
    whole_kw = used_kw / max(fmean(float(sample.sun.mean()) for sample in samples), 0.01)
    sizes_kw = sorted({max(1.0, float(f"{share * whole_kw:.2g}")) for share in _SOLAR_SHARES})
    best, tried_kw = base, []
    for kw in sizes_kw:
        design = base._replace(solar_kw=kw)
        tried_kw.append(kw)
        if evaluator.cost(design, samples) >= evaluator.cost(best, samples):
            break
        best = design if evaluator.serves(design, samples) else best
    shown = base._replace(solar_kw=best.solar_kw or sizes_kw[0])
    without, with_it = (evaluator.total(d, samples).running_cost for d in (base, shown))
    worth = (without - with_it) / shown.solar_kw
    finding = f"{best.solar_kw:,g} kW costs least" if best.solar_kw else "none pays"
    finding += ", and is the most that was tried" if best.solar_kw == sizes_kw[-1] else ""
    sentence = (
        f"Solar: {finding}. {shown.solar_kw:,g} kW saves {worth:,.0f} a year for each kW, against "
        f"a price of {evaluator.prices.solar:,g}."
    )
    figures = {"best_kw": best.solar_kw, "tried_kw": tried_kw, "saving_per_kw": round(worth, 2)}
    return SizingAnswer(best, sentence, figures)
