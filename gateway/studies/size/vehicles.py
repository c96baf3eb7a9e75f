"""How many vehicles of each kind. Faults are known by kind, so one simulation tries them all."""

from collections.abc import Sequence

from gateway.studies.fleet_outcome import KindFigures
from gateway.studies.size.answer import SizingAnswer
from gateway.studies.size.design import Design
from gateway.studies.size.estimates import KindWork
from gateway.studies.size.evaluator import DRAWN_DOWN_SHARE, DesignEvaluator, Samples
from gateway.studies.size.search import Search


def fewest_vehicles(evaluator: DesignEvaluator) -> SizingAnswer:
    top, yardstick = _enough(evaluator)
    searches = [
        Search(_floor(work, evaluator) - 1, work.estimate, most)
        for work, most in zip(evaluator.work.values(), top.vehicles, strict=True)
    ]
    while True:
        design = top._replace(vehicles=tuple(search.next for search in searches))
        settled = all(search.settled for search in searches)
        samples = evaluator.samples if settled else evaluator.first_seed
        short = short_kinds(evaluator, design, samples, yardstick)
        for search, kind, count in zip(searches, evaluator.work, design.vehicles, strict=True):
            search.record(count, kind not in short)
        if settled and design.vehicles == tuple(search.next for search in searches):
            return vehicles_answer(evaluator, design)


def vehicles_answer(evaluator: DesignEvaluator, design: Design) -> SizingAnswer:
    counts = dict(zip(evaluator.work, design.vehicles, strict=True))
    now = dict(zip(evaluator.work, evaluator.written.vehicles, strict=True))
    listed = ", ".join(
        f"{count} {kind}" + (f" (now {now[kind]})" if count != now[kind] else "")
        for kind, count in counts.items()
    )
    total = sum(design.vehicles)
    sentence = f"The fewest vehicles: {total} (now {sum(now.values())}). They are {listed}."
    sizes = ((*each.chargers, each.limit_kw) for each in (design, evaluator.written))
    if any(needed > written for needed, written in zip(*sizes, strict=True)):
        sentence += " They need more chargers or a larger connection than the site has."
    at_once = {kind: work.most_at_once for kind, work in evaluator.work.items()}
    figures = {"counts": counts, "total": total, "now": now, "most_at_once": at_once}
    return SizingAnswer(design, sentence, figures)


def plenty(work: KindWork, now: int) -> int:
    """A judgement: so many that one can charge while another works, and two more."""
    return max(now, 2 * work.estimate + 2) if work.duties else 0


def short_kinds(
    evaluator: DesignEvaluator, design: Design, samples: Samples, yardstick: Design | None = None
) -> set[str]:
    """The kinds that are late, breach their reserve or run down, beyond what the yardstick does."""
    own = evaluator.total(design, samples).kinds
    best = evaluator.total(yardstick, samples).kinds if yardstick else ()
    short = set()
    for kind, work in evaluator.work.items():
        runs = [figures for figures in own if figures.kind == kind and figures.duties]
        # A small pool may well end the day one duty down, if that duty is at midnight.
        slack_kwh = sum(DRAWN_DOWN_SHARE * r.used_kwh + work.kwh / work.duties for r in runs)
        slack = (evaluator.strict_late_share * sum(run.duties for run in runs), 0, slack_kwh)
        allowed = _faults([figures for figures in best if figures.kind == kind])
        if any(f > a + s for f, a, s in zip(_faults(runs), allowed, slack, strict=True)):
            short.add(kind)
    return short


def _faults(runs: Sequence[KindFigures]) -> tuple[float, float, float]:
    return (
        sum(max(run.late_duties, run.undone_duties) for run in runs),
        sum(run.reserve_breaches for run in runs),
        sum(max(0.0, run.drawn_down_kwh) for run in runs),
    )


def _floor(work: KindWork, evaluator: DesignEvaluator) -> int:
    at_once = 0 if evaluator.strict_late_share else work.most_at_once
    return max(at_once, work.tied, bool(work.duties))


def _enough(evaluator: DesignEvaluator) -> tuple[Design, Design | None]:
    """A design with enough of every kind, and a yardstick if even that has faults.

    It has the site's own chargers and connection, unless those would be blamed on the vehicles.
    """
    written, samples = evaluator.written, evaluator.samples
    short = short_kinds(evaluator, written, samples)
    counts = tuple(
        plenty(work, now) if kind in short or now < work.most_at_once or not work.duties else now
        for (kind, work), now in zip(evaluator.work.items(), written.vehicles, strict=True)
    )
    top = written._replace(vehicles=counts)
    if not (short and short_kinds(evaluator, top, samples)):
        return top, None
    ample = evaluator.ample(top)
    return (ample, ample) if short_kinds(evaluator, top, samples, ample) else (top, top)
