"""The time between the duties of vehicles that are tied to them, and what each must leave with."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.dispatch.model import (
    FULL_SHARE,
    Assignment,
    DispatchProblem,
    DispatchVehicle,
    ScheduledDuty,
)
from optimizer.dispatch.needs import sure_kw, tied_duties
from optimizer.dispatch.risk import sampled

# The energy in hand covers this share of the samples. A judgement, like the margin of one duty.
_COVERED, _SAMPLES = 0.99, 400
# The chance that a layover gives nothing, as its charger has failed or is still taken. A judgement:
# likelier than what is not covered, so that any one can be lost, and seldom two in a row.
_LOST_ODDS = 0.03


class Layover(NamedTuple):
    """One vehicle's time between two duties, or from now, or until the horizon."""

    vehicle: int
    opens: float
    """When it could be at a charger."""
    closes: float
    needs_kwh: float
    """Without this, the next duty has to wait."""
    aimed_kwh: float
    """With this, a small slip in charging does not make it wait."""
    in_hand_kwh: float
    """With this, the duties after it can start on time too, in nearly every sample."""
    used_kwh: float
    """By the next duty."""
    pool: int | None = None
    """Where it is plugged in already."""
    duty: str = ""
    """The id of the next duty."""

    def pools(self, problem: DispatchProblem) -> list[int]:
        """Those at which it may be spent."""
        if self.pool is not None:
            return [self.pool]
        return [p for p in range(len(problem.pools)) if problem.fits[p, self.vehicle]]


def layovers_of(
    problem: DispatchProblem, put_off: Mapping[str, float]
) -> tuple[list[Assignment], list[Layover]]:
    """Each duty as soon as its vehicle is back, or at the time that it is `put_off` to.

    A vehicle's layovers follow each other.
    """
    tied, now, drive_s = tied_duties(problem), problem.now, problem.settings.drive_s
    assignments, layovers, counted_kw = [], [], sure_kw(problem)
    for i, vehicle in enumerate(problem.vehicles):
        free_at, pool, duties = max(vehicle.free_at, now), vehicle.pool, tied.get(i, [])
        opens = free_at + drive_s if pool is None else max(vehicle.plugged_at, now)
        opens = math.inf if vehicle.spent and pool is None else opens
        for duty, kwh in zip(duties, _in_hand_kwh(problem, i, duties, counted_kw[i]), strict=True):
            if (start := max(put_off.get(duty.id, duty.start), free_at)) >= problem.horizon:
                break
            assignments.append(Assignment(duty, vehicle.id, start))
            aimed_kwh = _aimed_kwh(problem, vehicle, duty)
            energies_kwh = (duty.needs_kwh(vehicle), aimed_kwh, kwh, duty.energy_kwh)
            layovers.append(Layover(i, opens, start, *energies_kwh, pool, duty.id))
            free_at, pool = start + duty.seconds, None
            opens = free_at + drive_s
        last_kwh = max(vehicle.end_kwh, vehicle.reserve_kwh)
        layovers.append(Layover(i, opens, problem.horizon, 0.0, 0.0, last_kwh, 0.0, pool))
    return sorted(assignments, key=lambda assignment: assignment.start), layovers


def _aimed_kwh(problem: DispatchProblem, vehicle: DispatchVehicle, duty: ScheduledDuty) -> float:
    wider = duty._replace(margin_kwh=problem.settings.aimed_margins * duty.margin_kwh)
    return wider.needs_kwh(vehicle)


def _in_hand_kwh(
    problem: DispatchProblem, i: int, duties: Sequence[ScheduledDuty], counted_kw: Floats
) -> list[float]:
    """By duty. Each sample is worked back from the last, and may charge anew at every layover.

    So the margin is wide before a short layover or a long run of duties, and narrow before a night.
    """
    vehicle, settings = problem.vehicles[i], problem.settings
    samples = sampled(duties, settings, _SAMPLES)
    kept = np.random.default_rng(i).random(samples.seconds.shape) >= _LOST_ODDS
    needs_kwh, onward_kwh = np.empty(samples.seconds.shape), np.zeros(_SAMPLES)
    for n in reversed(range(len(duties))):
        aimed_kwh = _aimed_kwh(problem, vehicle, duties[n])
        needs_kwh[n] = np.maximum(aimed_kwh, samples.energy_kwh[n] + onward_kwh)
        if n:
            back = duties[n - 1].start + samples.delay_s[n - 1] + samples.seconds[n - 1]
            leaves = duties[n].start + samples.delay_s[n] - settings.unplug_s
            hours = (leaves - back - settings.drive_s).clip(0) / 3600
            kw = counted_kw[min(problem.slot_at(duties[n].start), len(counted_kw) - 1)]
            # In a long layover there is time to find another charger.
            onward_kwh = needs_kwh[n] - kw * np.where(kept[n], hours, (hours - 1).clip(0))
    covered_kwh = np.quantile(needs_kwh, _COVERED, axis=1).clip(max=FULL_SHARE * vehicle.top_kwh)
    return [float(kwh) for kwh in covered_kwh]
