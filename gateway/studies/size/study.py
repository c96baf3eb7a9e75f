"""A whole sizing study, from the single answers to the design that is checked."""

from collections.abc import Collection
from typing import Any, NamedTuple

from gateway.common.errors import InputError
from gateway.studies.size.answer import SizingAnswer
from gateway.studies.size.bad_week import bad_week
from gateway.studies.size.combined import Combined, combine
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.events import EventIncome
from gateway.studies.size.questions import answers
from gateway.studies.size.samples import SamplePeriod
from gateway.studies.size.vehicles import vehicles_answer


class Sizing(NamedTuple):
    """What a study found."""

    answers: dict[str, SizingAnswer]
    combined: Combined
    spares: int
    events: EventIncome
    bad_week: dict[str, Any] | None
    """Sessions have none, since their vehicles and flights are not simulated."""


def sizing(
    evaluator: DesignEvaluator, asked: Collection[str], week: SamplePeriod, spares: int = 0
) -> Sizing:
    _check_work(evaluator, asked)
    events = EventIncome(evaluator)
    found = answers(evaluator, asked, events)
    combined = combine(evaluator, found, events, spares)
    if set(found) == {"vehicles"}:
        # With nothing else changed, what the whole file has added belongs to this answer.
        found["vehicles"] = vehicles_answer(evaluator, combined.without_spares)
    fared = bad_week(evaluator, week, combined.design) if evaluator.work else None
    return Sizing(found, combined, spares, events, fared)


def _check_work(evaluator: DesignEvaluator, asked: Collection[str]) -> None:
    if "vehicles" in asked and not any(work.duties for work in evaluator.work.values()):
        raise InputError(
            "The flights bring no work, so no vehicle is needed. Give the site file [[duties]] for "
            "their aircraft, or --ask something other than vehicles."
        )
    for kind, work in evaluator.work.items():
        if work.kwh and not any(group.fits(kind) for group in evaluator.site.chargers):
            raise InputError(
                f"[[chargers]]: none fits the kind {kind!r}, so no number of them would do. Add "
                "it to the kinds of a charger, or add a charger for it."
            )
