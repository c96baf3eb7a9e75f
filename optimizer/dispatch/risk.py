"""Plays a schedule on sampled delays, overruns and consumption, to see what lateness it risks.

There is one decision for now, and recourse later. A duty that sets off within the next quarter hour
keeps its vehicle in every sample. A later one may go to whichever fit vehicle can start soonest, as
a new schedule would send. A vehicle that lacks energy first gets it at the fastest charger that
fits it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.dispatch.cost import stored_kwh
from optimizer.dispatch.energy import Z_99
from optimizer.dispatch.model import CostSettings, DispatchProblem, FleetSchedule, ScheduledDuty
from optimizer.durations import QUARTER_S

# A judgement: enough to tell a risk of one in ten from none, in a few milliseconds.
_SAMPLES = 32
# A judgement: beyond this, several new schedules will have been made.
_JUDGED_AHEAD_S = 4 * 3600.0


class DutySamples(NamedTuple):
    """How the duties might turn out. Arrays are by duty and sample."""

    delay_s: Floats
    seconds: Floats
    energy_kwh: Floats


def sampled(duties: Sequence[ScheduledDuty], settings: CostSettings, count: int) -> DutySamples:
    """The same duties get the same samples. Those of one flight are delayed together.

    Margins and `delay_s` are stated for 99% of outcomes, which gives the deviations.
    """
    chance = np.random.default_rng(0)
    flights = {name: n for n, name in enumerate(dict.fromkeys(duty.flight for duty in duties))}
    delays_s = chance.normal(0, settings.delay_s / Z_99, (len(flights), count))
    if None in flights:
        delays_s[flights[None]] = 0.0
    stated = np.array([(d.seconds, d.energy_kwh, d.margin_kwh / Z_99) for d in duties])
    seconds, energy_kwh, error_kwh = stated.reshape(-1, 3).T[..., None]
    overruns, errors = chance.normal(size=(2, len(duties), count))
    return DutySamples(
        delays_s[[flights[duty.flight] for duty in duties]],
        (seconds + settings.overrun_s * overruns).clip(0),
        (energy_kwh + error_kwh * errors).clip(0),
    )


def late_minutes(problem: DispatchProblem, schedule: FleetSchedule) -> float:
    """The mean over the samples of what its duties start later than it says."""
    until = problem.now + _JUDGED_AHEAD_S
    duties = [duty for duty in problem.duties if duty.start < until]
    rows = {duty.id: row for row, duty in enumerate(duties)}
    samples, everyone = sampled(duties, problem.settings, _SAMPLES), np.arange(_SAMPLES)
    gains_kwh = np.pad(stored_kwh(problem, schedule).cumsum(axis=1), ((0, 0), (1, 0)))
    held_kwh = np.tile(problem.column("energy_kwh"), (_SAMPLES, 1))
    free_at = np.tile(problem.column("free_at").clip(problem.now), (_SAMPLES, 1))
    rates_kw = np.array([p.max_kw * p.efficiency * bool(p.places) for p in problem.pools])
    fastest_kw = (problem.fits * rates_kw[:, None]).max(axis=0, initial=0.0)
    s_per_kwh = 3600 / np.minimum(problem.column("max_kw"), fastest_kw).clip(1.0)
    kinds = np.array([vehicle.kind for vehicle in problem.vehicles])
    reserve_kwh, late_s = problem.column("reserve_kwh"), 0.0
    for assignment in sorted(schedule.assignments, key=lambda each: each.sets_off):
        duty, own = assignment.duty, problem.index[assignment.vehicle]
        if (row := rows.get(duty.id)) is None:
            continue
        wanted = (assignment.sets_off + samples.delay_s[row]).clip(problem.now)
        size_kwh = assignment.needs_kwh(problem.vehicles[own]) - reserve_kwh[own]
        gained_kwh = gains_kwh[:, problem.slot_at(assignment.sets_off) + 1]
        away_s = assignment.drive.seconds + samples.seconds[row]
        used_kwh = assignment.drive.kwh + samples.energy_kwh[row]
        fit = held_kwh[:, own].min() + gained_kwh[own] >= reserve_kwh[own] + size_kwh
        if fit and (free_at[:, own] <= wanted).all():  # the usual case, and far quicker
            free_at[:, own] = wanted + away_s
            held_kwh[:, own] -= used_kwh
            continue
        short_kwh = (reserve_kwh + size_kwh - held_kwh - gained_kwh - 1e-6).clip(0)
        charged_at = wanted[:, None] + short_kwh * s_per_kwh
        leaves = np.maximum(free_at + short_kwh * s_per_kwh, charged_at)
        chosen = np.full(_SAMPLES, own)
        if duty.vehicle is None and assignment.sets_off > problem.now + QUARTER_S:
            soonest = np.where(kinds == duty.kind, leaves, np.inf).argmin(axis=1)
            chosen = np.where(leaves[:, own] > wanted, soonest, own)
        left = leaves[everyone, chosen]
        late_s += float(
            (left - wanted - (duty.due - assignment.start)).clip(0, left - wanted).mean()
        )
        free_at[everyone, chosen] = left + away_s
        held_kwh[everyone, chosen] += short_kwh[everyone, chosen] - used_kwh
    return late_s / 60
