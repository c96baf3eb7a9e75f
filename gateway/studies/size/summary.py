"""A finished sizing study, as plain values for JSON, the terminal and the page."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from gateway.studies.comparison import SessionStudy
from gateway.studies.size.design import Design, Prices, charger_name, discharge_kw
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.questions import SizingAnswer

_WHOLE_MONTH_DAYS = 28


def summary(
    evaluator: DesignEvaluator, answers: Mapping[str, SizingAnswer], invented_sun: bool
) -> dict[str, Any]:
    study = evaluator.samples[0].study
    missed = "shortfall_kwh" if isinstance(study, SessionStudy) else "late_duties"

    def line(design: Design) -> dict[str, Any]:
        total = evaluator.total(design)
        roles = ["as written"] * (design == evaluator.written)
        roles += ["ample"] * (design == evaluator.ample)
        return design._asdict() | {
            "roles": roles + [name for name, answer in answers.items() if answer.design == design],
            "v2g": discharge_kw(evaluator.site, design) > 0,
            "serves": evaluator.serves(design),
            missed: round(total.missed, 1),
            "reserve_breaches": total.reserve_breaches,
            "drawn_down_kwh": round(total.drawn_down_kwh, 1),
            "peak_kw": round(total.peak_kw, 1),
            "running_cost": round(total.running_cost, 2),
            "yearly_cost": round(evaluator.cost(design), 2),
        }

    return {
        "site": evaluator.site.site.name,
        "currency": study.inputs.tariff.currency,
        "measure": missed,
        "work": round(evaluator.total(evaluator.written).work),
        "work_kwh": round(sum(sample.work_kwh for sample in evaluator.samples), 1),
        "kinds": [charger_name(group) for group in evaluator.site.chargers],
        "prices": asdict(evaluator.prices),
        "samples": [
            {"first_day": s.first_day.isoformat(), "days": s.days, "seed": s.seed}
            for s in evaluator.samples
        ],
        "answers": {
            name: {"sentence": answer.sentence, **answer.figures}
            for name, answer in answers.items()
        },
        "designs": [line(design) for design in sorted(evaluator.tried, key=evaluator.cost)],
        "warnings": list(_warnings(evaluator, answers, invented_sun)),
    }


def _warnings(
    evaluator: DesignEvaluator, answers: Mapping[str, SizingAnswer], invented_sun: bool
) -> Iterator[str]:
    if not evaluator.serves(evaluator.written):
        yield (
            "The site as written does not serve the fleet, so each answer starts from a larger "
            "design. The table shows what goes with it."
        )
    ample = evaluator.total(evaluator.ample)
    if ample.missed > max(0.5, 0.001 * ample.work) or ample.reserve_breaches:
        yield (
            "Work is missed or reserves are breached even with ample chargers and power, and that "
            "much is allowed in every design. Look at the number of vehicles, their batteries, "
            "their time to charge and any [[circuits]]."
        )
    defaults = [
        key for key, price in asdict(Prices()).items() if getattr(evaluator.prices, key) == price
    ]
    if defaults:
        yield f"The prices of {', '.join(defaults)} are placeholders. Give yours with --price."
    if invented_sun and "solar" in answers:
        yield "The sunshine is invented and has no seasons. Give a nearby array's with --solar."
    if min(sample.days for sample in evaluator.samples) < _WHOLE_MONTH_DAYS:
        yield (
            "Yearly costs are scaled up from a few busy days, which may miss the month's peak and "
            "what shaving it is worth. Confirm with --days 31 before buying."
        )
