"""A finished sizing study, as plain values for JSON, the terminal and the page."""

from typing import Any

from gateway.studies.comparison import SessionStudy
from gateway.studies.size.cautions import confidence, warnings
from gateway.studies.size.design import Design, charger_names, kinds_of
from gateway.studies.size.evaluator import DesignEvaluator, Samples
from gateway.studies.size.study import Sizing
from gateway.studies.size.trial import TrialResult


def summary(evaluator: DesignEvaluator, sizing: Sizing, invented_sun: bool) -> dict[str, Any]:
    study, combined = evaluator.samples[0].study, sizing.combined
    missed = "shortfall_kwh" if isinstance(study, SessionStudy) else "late_duties"
    named = {"as written": evaluator.written, "ample": evaluator.ample(evaluator.reference)}
    named |= {name: answer.design for name, answer in sizing.answers.items()}
    named["combined"] = combined.design

    def service(total: TrialResult) -> dict[str, Any]:
        return {
            missed: round(total.missed, 1),
            "reserve_breaches": total.reserve_breaches,
            "drawn_down_kwh": round(total.drawn_down_kwh, 1),
            "peak_kw": round(total.peak_kw, 1),
        }

    def line(design: Design, samples: Samples) -> dict[str, Any]:
        total = evaluator.total(design, samples)
        return design._asdict() | {
            "roles": [name for name, own in named.items() if own == design],
            "v2g": any(design.two_way),
            "runs": len(samples),
            "serves": evaluator.serves(design, samples),
            **service(total),
            "running_cost": round(total.running_cost, 2),
            "yearly_cost": round(evaluator.cost(design, samples), 2),
        }

    cautions = list(warnings(evaluator, sizing, invented_sun))
    as_written, design = (
        _priced(evaluator, each, sizing.events.a_year(each)) | service(evaluator.total(each))
        for each in (evaluator.written, combined.design)
    )
    # After the pricing, which may be the first to simulate a design that failed its check.
    lines = [line(each, samples) for each, samples in evaluator.tried.items()]
    design |= {
        "spares": sizing.spares,
        "repairs": combined.repairs,
        "passes": combined.passes,
        "check": {"days": evaluator.whole.days, "work": round(combined.check.work)}
        | service(combined.check),
    }
    return {
        "site": evaluator.site.site.name,
        "currency": study.inputs.tariff.currency,
        "tariff": study.inputs.tariff.name,
        "measure": missed,
        "work": round(evaluator.total(evaluator.written).work),
        "work_kwh": round(sum(sample.work_kwh for sample in evaluator.samples), 1),
        "building_kw": round(evaluator.building_kw, 1),
        "kinds": charger_names(evaluator.site),
        "fleet": _fleet(evaluator),
        "prices": evaluator.prices.named(),
        "samples": [
            {"first_day": s.first_day.isoformat(), "days": s.days, "seed": s.seed}
            for s in evaluator.samples
        ],
        "answers": {
            name: {"sentence": answer.sentence, **answer.figures}
            for name, answer in sizing.answers.items()
        },
        "as_written": as_written,
        "combined": design,
        "bad_week": sizing.bad_week,
        "confidence": list(confidence(evaluator, sizing)),
        "designs": sorted(lines, key=lambda line: line["yearly_cost"]),
        "simulations": evaluator.simulations,
        "warnings": cautions,
    }


def _priced(evaluator: DesignEvaluator, design: Design, event_income: float) -> dict[str, Any]:
    total = evaluator.total(design)
    costs = evaluator.prices.a_year(evaluator.site, design) | {
        "energy_and_wear": 365 * total.daily_cost,
        "demand_and_fixed": 12 * total.monthly_cost,
        "events": 0.0 - event_income,
    }
    return design._asdict() | {
        "vehicles": dict(zip(kinds_of(evaluator.site), design.vehicles, strict=True)),
        "costs": {name: round(cost, 2) for name, cost in costs.items()},
        "yearly_cost": round(sum(costs.values()), 2),
    }


def _fleet(evaluator: DesignEvaluator) -> list[dict[str, Any]]:
    site, days = evaluator.site, evaluator.whole.days
    return [
        {
            "kind": kind,
            "capacities_kwh": sorted({g.capacity_kwh for g in site.vehicles if g.kind == kind}),
            "duties_a_day": round(work.duties / days, 1),
            "kwh_a_day": round(work.kwh / days, 1),
            "most_at_once": work.most_at_once,
        }
        for kind, work in evaluator.work.items()
    ]
