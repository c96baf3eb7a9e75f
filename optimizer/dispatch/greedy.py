"""The greedy rule: a whole fleet schedule in milliseconds, one slot after another.

It is the joint model's starting point, and the schedule itself when no solver answers. It never
goes back on a slot, so each slot follows these rules in order.

1. Duties are assigned first, since lateness costs far more than energy. Tied duties go before free
   ones, which any vehicle of the kind can take. Of the vehicles that can start soonest, the one
   with the best `Ranking` goes. If none has the energy, the duty waits, or is dropped if it may be.
2. The fullest vehicles are paired with the next duties. What they lack becomes energy that they
   must gain, spread over the time that is left.
3. A vehicle that must gain energy gets a charger, if need be from one that has enough. Then more
   plug in, until they can take the day plan's power. plugging.py makes both choices, and
   parking.py those for discharge.
4. Power goes first to what must be gained, within the hard limits alone. The rest of the day plan's
   budget is shared without passing its peak, so only a duty or a reserve can raise that.
   sharing.py does this.
"""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from optimizer.arrays import Bools, Floats
from optimizer.dispatch.greedy_state import UNPLUGGED, GreedyState
from optimizer.dispatch.model import DispatchProblem, FleetSchedule, ScheduledDuty
from optimizer.dispatch.parking import keep_for_discharge, park_for_discharge
from optimizer.dispatch.plugging import plug_for_day_plan, plug_the_needy
from optimizer.dispatch.precedence import in_working_order
from optimizer.dispatch.sharing import budget_kwh, share_power

# How far rule 2 looks. A judgement: with less notice a vehicle is not charged in time, and with
# much more, energy that could wait for the day plan is bought at once.
_READY_AHEAD_S = 7200.0
_LARGE_AHEAD_S = 5 * 3600.0  # a slow charger needs this much notice of a large duty
# A duty is large beside another at this ratio. A judgement: nearer 1, vehicles would be kept back
# for duties that are all much alike.
_LARGER = 1.3
# Shares of `top_kwh`. A judgement: a vehicle above the first loses little by leaving its charger,
# and the taper makes an aim above the second too slow to reach.
_NEARLY_FULL_SHARE, _HIGHEST_AIM_SHARE = 0.9, 0.99

# Beside the ranking's weights, which may be learned, these two are fixed and outweigh them all.
_MUST_CHARGE_FIRST = -100.0
_LATE_PENALTY_PER_S = 1000.0
# The risk of following on a duty that may run over falls to a third with each this many standard
# deviations between them. It is about the normal distribution's tail, from 1 to 3 of them.
_OVERRUN_FADES = 1.5
# A judgement: even a duty of known length may have begun this much later than its driver was told.
_LEAST_OVERRUN_S = 120.0


def greedy(problem: DispatchProblem) -> FleetSchedule:
    state = GreedyState(problem)
    # A duty comes up in the slot in which the farthest vehicle would have to set off for it.
    lead_s = float(problem.km.max() * state.s_per_km.max(initial=0.0))
    starts = [duty.start - lead_s for duty in problem.duties]
    waiting: list[ScheduledDuty] = []
    seen = 0
    for _ in range(len(problem.profile)):
        keep_for_discharge(state)
        upto = bisect_left(starts, state.ends)
        waiting = _assign_duties(state, [*waiting, *problem.duties[seen:upto]])  # rule 1
        seen = upto
        np.maximum(state.must_kwh, state.least_kwh[:, state.slot + 1], out=state.must_kwh)
        for kind in state.kinds:
            _get_ready(state, kind, waiting)  # rule 2
        for duty in waiting:
            if duty.vehicle is not None:
                _ready_for_tied(state, duty)
        budgets_kwh = {kind: budget_kwh(state, kind) for kind in problem.aggregates}
        plug_the_needy(state)  # rule 3
        park_for_discharge(state)
        for kind in sorted(budgets_kwh, key=lambda k: -budgets_kwh[k] / state.kinds[k].sum()):
            plug_for_day_plan(state, kind, budgets_kwh[kind])
        state.close_slot(share_power(state, budgets_kwh))  # rule 4
    return state.schedule()


def _assign_duties(state: GreedyState, duties: Sequence[ScheduledDuty]) -> list[ScheduledDuty]:
    """Assign what can set off in this slot. Returns what must wait."""
    if not duties:
        return []
    problem, waiting, base_score = state.problem, [], _base_score(state)
    for duty in in_working_order(sorted(duties, key=lambda duty: (duty.vehicle is None, duty.due))):
        choice = _choose(state, duty, base_score) if duty.start < problem.horizon else None
        if choice and (duty.miss_cost is None or choice[1] <= max(duty.due, problem.now)):
            state.assign(duty, *choice)
        elif duty.miss_cost is None or duty.due >= state.ends:
            waiting.append(duty)
        else:
            state.cross_off(duty)
    return waiting


def _base_score(state: GreedyState) -> Floats:
    """The part of each vehicle's score that is the same for every duty of the slot."""
    settings, rates_kw = state.problem.settings, state.charge_kw[state.pool, state.everyone]
    charging = (state.pool != UNPLUGGED) & (state.energy_kwh < _NEARLY_FULL_SHARE * state.top_kwh)
    weights = settings.ranking
    return np.asarray(
        weights.charging * charging
        + weights.on_a_fast_charger * rates_kw / state.charge_kw.max(axis=0).clip(1e-9)
        + weights.just_discharged * (state.discharged_until > state.begins - settings.guard_s)
        + weights.kept_for_discharge * state.kept
    )


def _choose(
    state: GreedyState, duty: ScheduledDuty, base_score: Floats
) -> tuple[int, float] | None:
    """The best vehicle among those that can start soonest, and when. None if it can wait."""
    problem = state.problem
    start = max(duty.start, duty.ready_at, *(state.ends_at.get(d, -np.inf) for d in duty.after))
    km, drive_s, drive_kwh = state.drives_to(duty.place)
    slack_kwh = state.left_kwh - drive_kwh - state.needs_kwh(duty) + 1e-6
    start = max(start, state.begins)
    starts = np.maximum(np.maximum(state.free_at, state.begins) + drive_s, start)
    # One that can set off in the next slot and be on time is a rival too.
    on_time = starts == start
    able = _suited(state, duty, starts) & ((starts - drive_s < state.ends) | on_time)
    ready = able & (slack_kwh >= 0)
    if not np.count_nonzero(ready & on_time):
        starts = np.maximum(starts, _charged_at(state, duty.kind, -slack_kwh) + drive_s)
        ready = able & ((starts - drive_s < state.ends) | (starts == start))
        ready &= _suited(state, duty, starts)
    if start == np.inf or not np.count_nonzero(ready):
        return None
    score = base_score + _duty_score(state, duty, slack_kwh, start - drive_s)
    if cost_per_km := problem.settings.drive_cost_per_km:
        score += problem.settings.ranking.drive_cost * cost_per_km * km
    score += _MUST_CHARGE_FIRST * (slack_kwh < 0)
    score -= _LATE_PENALTY_PER_S * (starts - start)
    best = int(np.where(ready, score, -np.inf).argmax())
    return (best, float(starts[best])) if starts[best] - drive_s[best] < state.ends else None


def _duty_score(
    state: GreedyState, duty: ScheduledDuty, slack_kwh: Floats, sets_off: Floats
) -> Floats:
    problem, settings = state.problem, state.problem.settings
    weights, spare = settings.ranking, slack_kwh / state.capacity_kwh
    score = (
        spare * (weights.spare + weights.spare_squared * spare)
        + weights.double_margin * (slack_kwh >= duty.margin_kwh)
        + weights.back_in_good_time * (state.free_at <= sets_off - settings.delay_s)
    )
    fades_s = _OVERRUN_FADES * max(settings.overrun_s, _LEAST_OVERRUN_S)
    score += weights.may_overrun * np.exp(np.minimum(state.free_at - sets_off, 0.0) / fades_s)
    if duty.vehicle is None and _LARGER * duty.size_kwh < state.largest_kwh[duty.kind]:
        score += weights.kept_for_larger * _kept_for_larger(state, duty)
    clashes = state.told_at < max(duty.start, state.begins) + duty.seconds
    if (told := problem.index.get(problem.standing.get(duty.id, ""))) is not None:
        clashes[told] = False
        score[told] += weights.told * (1.0 if slack_kwh[told] >= duty.margin_kwh / 2 else 0.25)
    return np.asarray(score + weights.told_of_another * clashes)


def _kept_for_larger(state: GreedyState, duty: ScheduledDuty) -> Bools:
    """The fullest vehicles, where this duty would leave them short of a larger one to come."""
    coming = state.free_duties(duty.kind, duty.start, duty.start + _LARGE_AHEAD_S)
    sizes_kwh = [other.size_kwh for other in coming if other.size_kwh > _LARGER * duty.size_kwh]
    of_kind, spare_kwh = np.flatnonzero(state.kinds[duty.kind]), state.left_kwh - state.reserve_kwh
    fullest = of_kind[np.argsort(-spare_kwh[of_kind], kind="stable")][: len(sizes_kwh)]
    kept = np.zeros(len(spare_kwh), dtype=bool)
    kept[fullest] = spare_kwh[fullest] - duty.energy_kwh < sizes_kwh[: len(fullest)]
    return kept


def _suited(state: GreedyState, duty: ScheduledDuty, starts: Floats) -> Bools:
    """The vehicles that may take the duty, and would still be fit for their next tied one."""
    problem = state.problem
    if duty.vehicle is not None:
        return np.asarray(state.everyone == problem.index.get(duty.vehicle, -1))
    if (suited := state.kinds.get(duty.kind)) is None:
        return np.zeros(len(starts), dtype=bool)
    if not state.tied:
        return suited
    back = min(problem.slot_at(duty.start + duty.seconds) + 1, len(problem.profile))
    keeps_enough = state.left_kwh - duty.energy_kwh >= state.least_kwh[:, back]
    in_time = starts + duty.seconds <= state.next_tied
    return np.asarray(suited & in_time & (keeps_enough | (state.next_tied == np.inf)))


def _charged_at(state: GreedyState, kind: str, short_kwh: Floats) -> Floats:
    """When each could leave with that much more, out of the power that is not yet promised."""
    problem, hours = state.problem, (state.ends - state.begins) / 3600
    promised_kwh = np.maximum(0.0, state.must_kwh - state.left_kwh)[state.leaves_at < np.inf].sum()
    circuits_kw = (pool.total_kw for pool in problem.pools_for(kind))
    most_kw = min([problem.profile.most_kw[state.slot], *circuits_kw])
    headroom_kwh = most_kw * hours * state.efficiencies.min() - promised_kwh
    can_kwh = state.can_gain_kwh() * (state.leaves_at == np.inf)
    charging_s = state.seconds_plugged() * short_kwh / np.maximum(can_kwh, 1e-9)
    charged_at = np.maximum(state.plugged_at, state.begins) + charging_s + problem.settings.unplug_s
    charged_at[short_kwh > np.minimum(can_kwh, headroom_kwh)] = np.inf
    return np.where(short_kwh > 0, charged_at, -np.inf)


def _get_ready(state: GreedyState, kind: str, waiting: Sequence[ScheduledDuty]) -> None:
    """Pair the fullest vehicles with the next duties, and have those that are short catch up."""
    of_kind = np.flatnonzero(state.kinds[kind])
    if not (coming := _coming(state, kind, waiting, len(of_kind))):
        return
    left_kwh, reserve_kwh = state.left_kwh, state.reserve_kwh
    away_s = np.maximum(0.0, state.free_at - max(state.ends, coming[0].start))
    ranked = of_kind[np.lexsort(((reserve_kwh - left_kwh)[of_kind], away_s[of_kind]))]
    chosen = ranked[: len(coming)]
    most_kwh = state.largest_kwh[kind] * max(1.0, state.problem.settings.aimed_margins)
    if (left_kwh - reserve_kwh)[chosen].min() >= most_kwh:
        return
    coming.sort(key=lambda duty: -duty.size_kwh)
    more_margins = state.problem.settings.aimed_margins - 1
    sizes_kwh = [duty.size_kwh + more_margins * duty.margin_kwh for duty in coming]
    wanted_kwh = np.minimum(
        reserve_kwh[chosen] + sizes_kwh, _HIGHEST_AIM_SHARE * state.top_kwh[chosen]
    )
    short_kwh = wanted_kwh - left_kwh[chosen]
    if short_kwh.max() <= 0:
        return
    slot_s = state.ends - state.begins
    until_s = (
        np.array([duty.due for duty in coming]) - state.problem.settings.delay_s - state.begins
    )
    step_kwh = short_kwh * np.clip(slot_s / np.maximum(until_s, 1.0), 0.0, 1.0)
    must_kwh = np.where(short_kwh > 0, left_kwh[chosen] + step_kwh, 0.0)
    state.must_kwh[chosen] = np.maximum(state.must_kwh[chosen], must_kwh)


def _coming(
    state: GreedyState, kind: str, waiting: Sequence[ScheduledDuty], most: int
) -> list[ScheduledDuty]:
    """The next free duties, and the large ones behind them. No more than there are vehicles."""
    coming = [d for d in waiting if d.kind == kind and d.vehicle is None and d.start < state.ends]
    coming = [*coming, *state.free_duties(kind, state.ends, state.ends + _READY_AHEAD_S)][:most]
    usual_kwh = _LARGER * state.usual_kwh[kind]
    if usual_kwh < state.largest_kwh[kind]:
        ahead = state.free_duties(kind, state.ends, state.ends + _LARGE_AHEAD_S)
        taken = {duty.id for duty in coming}
        large = [duty for duty in ahead if duty.size_kwh > usual_kwh and duty.id not in taken]
        large = large[: most // 2]
        coming = [*coming[: most - len(large)], *large]
    return [duty for duty in coming if duty.miss_cost is None or duty.miss_cost > duty.energy_kwh]


def _ready_for_tied(state: GreedyState, duty: ScheduledDuty) -> None:
    i = state.problem.index.get(duty.vehicle or "")
    if i is not None and duty.suits(state.problem.vehicles[i]):
        state.must_kwh[i] = max(state.must_kwh[i], duty.needs_kwh(state.problem.vehicles[i]))
