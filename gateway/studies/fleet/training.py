"""Searches for the greedy rule's ranking in the ramp simulator, by an evolution strategy.

Each round tries a few pairs of opposite changes to the weights on one day of flights, and moves
towards the better of each pair. Both of a pair meet the same day, so its luck cancels. The result
is then set beside the weights that it began with, on days that it has not seen.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from statistics import fmean, stdev
from typing import NamedTuple

import numpy as np

from gateway.dispatch.settings import ranking_of
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.harness import quiet_controller_log
from gateway.studies.simulation import SimulationSettings
from optimizer.arrays import Floats
from optimizer.dispatch.ranking import MOST_WEIGHT, Ranking
from optimizer.durations import DAY_S

# A judgement: each weight is tried this far either way, as a share of its size, and moves as far
# when every pair agrees. A weight near zero counts as this large, so that it can move at all.
_STEP_SHARE, _LEAST_SIZE = 0.5, 0.4
_PAIRS = 3
_SURE_ERRORS = 2.0  # a gain of this many standard errors is seldom chance


class Trial(NamedTuple):
    """One day under one ranking."""

    cost: float
    """Energy, the day's share of the demand charges, wear, lateness, driving and plug-ins."""
    late_duties: int


class Training(NamedTuple):
    """The weights that were found, and each unseen day with them and with the first ones."""

    ranking: Ranking
    learned: Sequence[Trial]
    before: Sequence[Trial]

    @property
    def gains(self) -> list[float]:
        return [old.cost - new.cost for old, new in zip(self.before, self.learned, strict=True)]

    @property
    def gain_error(self) -> float:
        """The standard error of the mean gain."""
        return float(stdev(self.gains) / len(self.gains) ** 0.5)

    @property
    def is_better(self) -> bool:
        late, late_before = (sum(t.late_duties for t in run) for run in (self.learned, self.before))
        return fmean(self.gains) > _SURE_ERRORS * self.gain_error and late <= late_before


def days_of(study: FleetStudy) -> list[FleetStudy]:
    """Each 24 hours that have work, as a study of their own."""
    days, inputs, scenario = [], study.inputs, study.scenario
    for start in np.arange(inputs.start, inputs.end, DAY_S).tolist():
        end = min(start + DAY_S, inputs.end)
        flights = [f for f in scenario.flights if start <= (f.scheduled or 0.0) < end]
        duties = [duty for duty in scenario.duties if start <= duty.start < end]
        if flights or duties:
            own = replace(scenario, flights=flights, duties=duties)
            days.append(replace(study, inputs=replace(inputs, start=start, end=end), scenario=own))
    return days


def trial(day: FleetStudy, ranking: Ranking, seed: int) -> Trial:
    quiet_controller_log()
    site, dispatch = day.inputs.site, day.inputs.site.dispatch
    site = site.changed(dispatch=dispatch.model_copy(update={"weights": ranking._asdict()}))
    result = day.run(replace(day.inputs, site=site), SimulationSettings(seed=seed))
    figures, period = result.figures(), result.tariff.billing_period(result.start)
    tariff = result.tariff
    # A coincident charge is caused by this day alone.
    coincident = sum(month.coincident_cost for month in result.months)
    cost = figures["energy"] + coincident + (figures["demand"] - coincident) / period.days
    cost *= tariff.tax_factor
    cost += tariff.tax_per_kwh * sum(month.kwh for month in result.months) + figures["refill_cost"]
    cost += result.wear + site.policy.shortfall_cost_per_kwh * result.shortfall_kwh
    cost += dispatch.late_cost_per_minute * figures["late_minutes"]
    cost += dispatch.drive_cost_per_km * figures.get("driven_km", 0.0)
    return Trial(cost + dispatch.plug_cost * figures["plug_ins"], figures["late_duties"])


def train(
    seen: Sequence[FleetStudy],
    unseen: Sequence[FleetStudy],
    rounds: int,
    seed: int,
    pool: Executor,
    progress: Callable[[float], None],
) -> Training:
    """`unseen` needs two days at least."""
    chance, first = np.random.default_rng(seed), ranking_of(seen[0].inputs.site)
    weights = np.array(first)
    steps = _STEP_SHARE * np.maximum(np.abs(weights), _LEAST_SIZE)
    for number in range(rounds):
        day, changes = seen[number % len(seen)], chance.choice([-1.0, 1.0], (_PAIRS, len(weights)))
        tried = [_ranking(weights + sign * steps * each) for each in changes for sign in (1, -1)]
        futures = [pool.submit(trial, day, ranking, seed + number) for ranking in tried]
        up, down = np.reshape([future.result().cost for future in futures], (_PAIRS, 2)).T
        # Only which is better counts, so that one late duty does not throw the weights far.
        weights = np.array(_ranking(weights + steps * (np.sign(down - up) @ changes) / _PAIRS))
        progress((number + 1) / (rounds + 1))
    found = _ranking(weights)
    runs = [[pool.submit(trial, day, each, seed) for day in unseen] for each in (found, first)]
    return Training(found, *([future.result() for future in futures] for futures in runs))


def _ranking(weights: Floats) -> Ranking:
    return Ranking(*weights.clip(-MOST_WEIGHT, MOST_WEIGHT).round(2).tolist())
