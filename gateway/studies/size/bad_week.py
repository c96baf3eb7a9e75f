"""The busiest week, with bad weather, delays, and a charger and a vehicle out of service."""

import random
from collections import Counter
from dataclasses import replace
from datetime import datetime
from typing import Any

from gateway.site.model import Site
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.size.design import Design, charger_kw
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.samples import SamplePeriod
from optimizer.dispatch.legs import Leg
from optimizer.durations import DAY_S
from simulators.fleet.traffic import TimeSpan

_SNOW = 1.25  # the factor on a duty's energy that the reserves allow for in snow
# Judgements: the ramp closes once, for a thunderstorm, and one aircraft in three is held up, by a
# time that is twice the usual deviation of a delay on average.
_HOLD_S, _DELAYED_SHARE, _MEAN_DELAY_S = 3600.0, 1 / 3, 1800.0


def bad_week(evaluator: DesignEvaluator, week: SamplePeriod, design: Design) -> dict[str, Any]:
    """How the design fares, with no sun, ready for JSON. Nothing is bought on account of it."""
    study = week.study
    assert isinstance(study, FleetStudy)
    scenario, site = study.scenario, week.depot.built(design)
    hours = Counter(task.usual // 3600 * 3600 for task in scenario.tasks)
    rush = max(hours, key=hours.__getitem__, default=study.inputs.start)
    charger = max(site.chargers, key=charger_kw).ids[0]
    # With no other charger nothing could be learnt, so that one is mended after a day.
    alone = sum(design.chargers) == 1
    outage = TimeSpan(rush, rush + DAY_S) if alone else TimeSpan(study.inputs.start)
    fleet = dict(zip(evaluator.work, design.vehicles, strict=True))
    spared = [k for k, work in evaluator.work.items() if fleet[k] > max(1, work.tied)]
    kind = max(spared, key=lambda kind: evaluator.work[kind].kwh, default=None)
    scenario = replace(
        scenario,
        flights=[_delayed(flight) for flight in scenario.flights],
        duties=[replace(duty, **_in_snow(duty)) for duty in scenario.duties],
        holds=[TimeSpan(rush, rush + _HOLD_S)] if scenario.flights else [],
        outages={name: [outage] for name, c in site.connectors.items() if c.charger_id == charger},
    )
    depot = replace(week.depot, site=_snowed_in(week.depot.site))
    week = replace(week, study=replace(study, scenario=scenario), depot=depot)
    design = design._replace(
        solar_kw=0.0, vehicles=tuple(n - (k == kind) for k, n in fleet.items())
    )
    (result,) = evaluator.results(design, [week])
    troubles = [f"Snow: every duty takes {_SNOW - 1:.0%} more energy."]
    if scenario.flights:
        closes = datetime.fromtimestamp(rush, site.zone)
        troubles += [
            f"The ramp closes for its busiest hour, {closes:%H:%M on %d %B}, and flights queue.",
            f"One aircraft in three is later than in the file, by {_MEAN_DELAY_S / 60:g} minutes "
            "on average.",
        ]
    troubles.append(f"The charger {charger} is out {'for a day' if alone else 'throughout'}.")
    troubles += [f"One {kind} is out throughout."] if kind else []
    return {
        "first_day": week.first_day.isoformat(),
        "days": week.days,
        "troubles": troubles,
        "duties": round(result.work),
        "late_duties": round(result.missed),
        "reserve_breaches": round(result.reserve_breaches),
        "drawn_down_kwh": result.drawn_down_kwh,
        "peak_kw": round(result.peak_kw, 1),
        "kinds": [figures._asdict() for figures in result.kinds],
    }


def _delayed(flight: Leg) -> Leg:
    """An aircraft that lands late leaves as much later."""
    chance = random.Random(min(flight.id, flight.linked or flight.id))
    delay_s = 60 * round(chance.expovariate(1 / _MEAN_DELAY_S) / 60)
    if chance.random() >= _DELAYED_SHARE or not flight.time:
        return flight
    return replace(flight, actual=flight.time + delay_s)


def _in_snow(work: object) -> dict[str, Any]:
    amounts = {key: getattr(work, key) for key in ("energy_kwh", "distance_km")}
    return {key: amount and _SNOW * amount for key, amount in amounts.items()}


def _snowed_in(site: Site) -> Site:
    return site.changed(duties=[duty.model_copy(update=_in_snow(duty)) for duty in site.duties])
