"""The greedy rule's V2G: who is kept charged for a discharge, and who is parked to give it.

1. Hours ahead, enough of the fullest vehicles are kept for the day plan's discharge. They charge
   first and are the last to get a duty. That is only a ranking, so a duty always wins.
2. Shortly before, the fullest are called to the chargers that can discharge, even from another
   charger, until these could give the day plan's standby power.
3. One that has run down makes way for a fuller one, and may charge elsewhere.
"""

import numpy as np

from optimizer.arrays import Floats
from optimizer.dispatch.greedy_state import UNPLUGGED, GreedyState
from optimizer.dispatch.model import STANDBY_LASTS_H

# A judgement: from the end of a cheap night to the end of a midday peak. With much less, the
# fullest vehicles have been sent to work by the time that they are wanted.
_KEPT_AHEAD_S = 8 * 3600.0
# A judgement: time for the drive, and for a second driver if the first does not come.
_CALLED_AHEAD_S = 1800.0
# A vehicle is counted on for the power that it could keep up this long: the slot, and then standby.
_LASTS_H = 0.25 + STANDBY_LASTS_H
# A judgement: one vehicle in five may be called to a duty, or be inside the guard time before one.
_SPARE_POWER = 1.25


def keep_for_discharge(state: GreedyState) -> None:
    """Rule 1."""
    problem, state.kept = state.problem, np.zeros(len(state.everyone), dtype=bool)
    slots = slice(state.slot, problem.slot_at(state.begins + _KEPT_AHEAD_S) + 1)
    if problem.standby_kw is None or not (standby_kw := problem.standby_kw[slots].max()):
        return
    planned_kw = sum(np.minimum(each.kw[slots], 0.0) for each in problem.aggregates.values())
    wanted_kwh = standby_kw * _LASTS_H - float(planned_kw @ problem.profile.hours[slots])
    rates_kw = state.discharge_kw.max(axis=0)
    # One that is there already counts as fuller, so that two that are alike do not swap.
    parked = state.discharge_kw[state.pool, state.everyone] > 0
    order = np.argsort(state.floor_kwh - state.left_kwh - parked * rates_kw * _LASTS_H)
    order = order[rates_kw[order] > 0]
    holds_kwh = np.maximum(state.top_kwh - state.floor_kwh, 0.0)[order]
    count = max(
        holds_kwh.cumsum().searchsorted(wanted_kwh),
        rates_kw[order].cumsum().searchsorted(_SPARE_POWER * standby_kw),
    )
    state.kept[order[: count + 1]] = True


def park_for_discharge(state: GreedyState) -> None:
    """Rules 2 and 3."""
    problem = state.problem
    slots = slice(state.slot, problem.slot_at(state.begins + _CALLED_AHEAD_S) + 1)
    if problem.standby_kw is None or not problem.standby_kw[slots].any():
        return
    spare_kwh, rates_kw = state.spare_kwh(), state.discharge_kw[state.pool, state.everyone]
    gives_kw = np.minimum(rates_kw, spare_kwh / _LASTS_H)
    short_kw = _SPARE_POWER * problem.standby_kw[slots].max() - gives_kw.sum()
    if short_kw <= 0:
        return
    settled = (state.leaves_at == np.inf) & (state.plugged_at <= state.begins)
    movable = settled & (rates_kw > 0) & (state.energy_kwh >= state.must_kwh)
    undisturbed = state.told_at > state.ends + _CALLED_AHEAD_S + problem.settings.guard_s
    free = (rates_kw == 0) & undisturbed & (state.arrives_at() < state.ends)
    free &= np.where(state.pool == UNPLUGGED, state.leaves_at == np.inf, settled)
    vacancies, candidates = state.vacancies(), np.flatnonzero(free & ~state.stays_away)
    for i in candidates[np.argsort(-spare_kwh[candidates], kind="stable")].tolist():
        if short_kw <= 0:
            break
        offers_kw = np.minimum(state.discharge_kw[:, i], spare_kwh[i] / _LASTS_H)
        # It must bring more than it takes to be counted on, or it would soon have to make way too.
        worth = (offers_kw > 0) & (state.discharge_kw[:, i] * _LASTS_H <= 2 * spare_kwh[i])
        pools = [p for p, count in enumerate(vacancies) if count > 0 and worth[p]]
        if pools:
            pool = min(pools, key=lambda p: (-offers_kw[p], state.km_to(p)[i]))
            vacancies[pool] -= 1
        else:
            gains_kw: Floats = (offers_kw[state.pool] - 2 * gives_kw) * movable * worth[state.pool]
            if gains_kw.max() <= 0:
                continue
            leaver = int(gains_kw.argmax())
            pool, movable[leaver] = int(state.pool[leaver]), False
            short_kw += gives_kw[leaver]
            state.unplug(leaver, state.begins)
            state.spent[leaver] = False
        state.plug(i, pool)
        state.kept[i] = True
        short_kw -= offers_kw[pool]
