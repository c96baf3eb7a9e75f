"""The greedy rule: a whole fleet schedule in milliseconds, one slot after another.

It is the joint model's starting point, and the schedule itself when no solver answers. It never
goes back on a slot, so each slot follows these rules in order.

1. Duties are assigned first, since lateness costs far more than energy. Tied duties go before free
   ones, which any vehicle of the kind can take. Of the vehicles that can start soonest, the one
   with the best score goes. If none has the energy, the duty waits, or is dropped if it may be.
2. The fullest vehicles are paired with the next duties. What they lack becomes energy that they
   must gain, spread over the time that is left.
3. A vehicle that must gain energy gets a charger, if need be from one that has enough. Then more
   plug in, until they can take the day plan's power. plugging.py makes both choices.
4. Power goes first to what must be gained, within the hard limits alone. The rest of the day plan's
   budget is shared without passing its peak, so only a duty or a reserve can raise that.
"""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from optimizer.arrays import Bools, Floats
from optimizer.dispatch.greedy_state import UNPLUGGED, GreedyState
from optimizer.dispatch.model import FULL_SHARE, DispatchProblem, FleetSchedule, ScheduledDuty
from optimizer.dispatch.needs import AIMED_MARGINS
from optimizer.dispatch.plugging import plug_for_day_plan, plug_the_needy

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

# A vehicle's score for a duty is the share of its battery that it could spare, from 0 to 1, plus
# these. A judgement, in which the ranking matters: a term above 1 outweighs any difference in
# charge, and a small one only decides between vehicles that are alike.
_TOLD = 2.0  # its driver has this order already
_TOLD_OF_ANOTHER = -0.9
_HAS_DOUBLE_MARGIN = 1.0
_BACK_IN_GOOD_TIME = 0.1
_IS_CHARGING = -0.2
_JUST_DISCHARGED = -1.5
_KEPT_FOR_LARGER = -3.5
_MUST_CHARGE_FIRST = -4.0
_LATE_PENALTY_PER_S = 100  # outweighs all the others


def greedy(problem: DispatchProblem) -> FleetSchedule:
    state = GreedyState(problem)
    starts = [duty.start for duty in problem.duties]
    waiting: list[ScheduledDuty] = []
    seen = 0
    for _ in range(len(problem.profile)):
        upto = bisect_left(starts, state.ends)
        waiting = _assign_duties(state, [*waiting, *problem.duties[seen:upto]])  # rule 1
        seen = upto
        np.maximum(state.must_kwh, state.least_kwh[:, state.slot + 1], out=state.must_kwh)
        for kind in state.kinds:
            _get_ready(state, kind, waiting)  # rule 2
        for duty in waiting:
            if duty.vehicle is not None:
                _ready_for_tied(state, duty)
        budgets_kwh = {kind: _budget_kwh(state, kind) for kind in problem.aggregates}
        plug_the_needy(state)  # rule 3
        for kind in sorted(budgets_kwh, key=lambda k: -budgets_kwh[k] / state.kinds[k].sum()):
            plug_for_day_plan(state, kind, budgets_kwh[kind], _quiet_s(state, kind))
        state.close_slot(_share(state, budgets_kwh))  # rule 4
    return state.schedule()


def _assign_duties(state: GreedyState, duties: Sequence[ScheduledDuty]) -> list[ScheduledDuty]:
    """Assign what can start in this slot. Returns what must wait."""
    if not duties:
        return []
    problem, waiting = state.problem, []
    charging = (state.pool != UNPLUGGED) & (state.energy_kwh < _NEARLY_FULL_SHARE * state.top_kwh)
    just_discharged = state.discharged_until > state.begins - problem.settings.guard_s
    base_score = _IS_CHARGING * charging + _JUST_DISCHARGED * just_discharged
    for duty in sorted(duties, key=lambda duty: (duty.vehicle is None, duty.due)):
        choice = _choose(state, duty, base_score)
        if choice and (duty.miss_cost is None or choice[1] <= max(duty.due, problem.now)):
            state.assign(duty, *choice)
        elif duty.miss_cost is None or duty.due >= state.ends:
            waiting.append(duty)
        else:
            state.cross_off(duty)
    return waiting


def _choose(
    state: GreedyState, duty: ScheduledDuty, base_score: Floats
) -> tuple[int, float] | None:
    """The best vehicle among those that can start soonest, and when."""
    problem = state.problem
    start = max(duty.start, state.begins)
    bare_kwh = state.reserve_kwh + duty.energy_kwh
    needs_kwh = np.maximum(
        bare_kwh, np.minimum(bare_kwh + duty.margin_kwh, FULL_SHARE * state.top_kwh)
    )
    slack_kwh = state.left_kwh - needs_kwh + 1e-6
    starts = np.maximum(state.free_at, start)
    able = _suited(state, duty, starts) & (starts < state.ends)
    ready = able & (slack_kwh >= 0)
    if not (ready & (starts == start)).any():
        starts = np.maximum(starts, _charged_at(state, -slack_kwh))
        ready = able & (starts < state.ends) & _suited(state, duty, starts)
    if not ready.any():
        return None
    score = (
        slack_kwh / state.capacity_kwh
        + base_score
        + _HAS_DOUBLE_MARGIN * (slack_kwh >= duty.margin_kwh)
        + _BACK_IN_GOOD_TIME * (state.free_at <= start - problem.settings.delay_s)
        + _MUST_CHARGE_FIRST * (slack_kwh < 0)
        - _LATE_PENALTY_PER_S * (starts - start)
    )
    if duty.vehicle is None and _LARGER * duty.size_kwh < state.largest_kwh[duty.kind]:
        score += _KEPT_FOR_LARGER * _kept_for_larger(state, duty)
    clashes = state.told_at < start + duty.seconds
    if (told := problem.index.get(problem.standing.get(duty.id, ""))) is not None:
        clashes[told] = False
        score[told] += _TOLD if slack_kwh[told] >= duty.margin_kwh / 2 else _HAS_DOUBLE_MARGIN / 2
    score += _TOLD_OF_ANOTHER * clashes
    best = int(np.where(ready, score, -np.inf).argmax())
    return best, float(starts[best])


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
    suited = state.kinds.get(duty.kind, state.everyone < 0)
    if not state.tied:
        return suited
    back = min(problem.slot_at(duty.start + duty.seconds) + 1, len(problem.profile))
    keeps_enough = state.left_kwh - duty.energy_kwh >= state.least_kwh[:, back]
    in_time = starts + duty.seconds <= state.next_tied
    return np.asarray(suited & in_time & (keeps_enough | (state.next_tied == np.inf)))


def _charged_at(state: GreedyState, short_kwh: Floats) -> Floats:
    """When each could leave with that much more, out of the power that is not yet promised."""
    problem, hours = state.problem, (state.ends - state.begins) / 3600
    promised_kwh = np.maximum(0.0, state.must_kwh - state.left_kwh)[state.leaves_at < np.inf].sum()
    most_kw = min([problem.profile.most_kw[state.slot], *(pool.total_kw for pool in problem.pools)])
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
    coming.sort(key=lambda duty: -duty.size_kwh)
    sizes_kwh = [duty.energy_kwh + AIMED_MARGINS * duty.margin_kwh for duty in coming]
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
    coming = [duty for duty in waiting if duty.kind == kind and duty.vehicle is None]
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


def _quiet_s(state: GreedyState, kind: str) -> float:
    """How long until a free duty next takes one of these vehicles."""
    following = state.free_duties(kind, state.begins, np.inf)
    return following[0].start - state.begins if following else np.inf


def _budget_kwh(state: GreedyState, kind: str) -> float:
    """What the kind should draw from the grid in this slot to keep to its day plan."""
    profile, aggregate, slot = state.problem.profile, state.problem.aggregates[kind], state.slot
    planned_kwh = float(aggregate.kw[slot] * profile.hours[slot])
    if planned_kwh < 1e-3:
        return planned_kwh if planned_kwh < -1e-3 else 0.0
    most_kwh = max(planned_kwh, float(profile.free_kw[slot] * profile.hours[slot]))
    if aggregate.flat_out[slot]:
        return most_kwh
    behind_kwh = aggregate.stored_kwh[slot] - state.stored_kwh[state.kinds[kind], :slot].sum()
    return min(most_kwh, max(0.0, float(behind_kwh / state.efficiencies.min())))


def _share(state: GreedyState, budgets_kwh: dict[str, float]) -> Floats:
    """What each battery gains: first what it must, then its part of its kind's budget."""
    profile, slot = state.problem.profile, state.slot
    hours, efficiency = profile.hours[slot], state.efficiencies[state.pool]
    can_kwh = state.can_gain_kwh() / efficiency
    must_kwh = np.clip((state.must_kwh - state.left_kwh) / efficiency, 0.0, can_kwh)
    drawn_kwh = np.zeros(len(can_kwh))
    leaving = state.leaves_at < np.inf
    for turn in (leaving, ~leaving) if must_kwh.any() else ():
        headroom_kwh = profile.most_kw[slot] * hours - drawn_kwh.sum()
        drawn_kwh += _pour(
            headroom_kwh, _within_circuits(state, must_kwh * turn, drawn_kwh), must_kwh
        )
    planned_kw = sum(aggregate.kw[slot] for aggregate in state.problem.aggregates.values())
    site_kwh = min(max(profile.free_kw[slot], planned_kw), profile.most_kw[slot]) * hours
    easing_kwh = np.clip((state.easy_kwh[:, slot + 1] - state.left_kwh) / efficiency, 0.0, can_kwh)
    # Shared by what each can still store, all fill together, and so take full power for longest.
    chargeable_kwh = np.maximum(0.0, state.top_kwh - state.left_kwh)
    turns = [(easing_kwh, state.behind_kwh().clip(0) ** 2)] if easing_kwh.any() else []
    turns.append((can_kwh, chargeable_kwh))
    for kind, budget_kwh in sorted(budgets_kwh.items(), key=lambda item: item[1]):
        of_kind = state.kinds[kind]
        if budget_kwh < 0:
            spare_kwh = state.can_discharge_kwh() * efficiency * (of_kind & (drawn_kwh == 0))
            export_kwh = drawn_kwh.sum() - profile.least_kw[slot] * hours
            drawn_kwh -= _pour(min(-budget_kwh, export_kwh), spare_kwh, state.spare_kwh())
        for up_to_kwh, weights in turns if budget_kwh > 0 else ():
            amount_kwh = min(budget_kwh - drawn_kwh[of_kind].sum(), site_kwh - drawn_kwh.sum())
            takes_kwh = np.maximum(0.0, up_to_kwh - drawn_kwh) * of_kind
            drawn_kwh += _pour(amount_kwh, _within_circuits(state, takes_kwh, drawn_kwh), weights)
    if len(budgets_kwh) > 1:  # what one kind cannot take, another can have in advance
        spare_kwh = min(sum(budgets_kwh.values()), site_kwh) - drawn_kwh.sum()
        takes_kwh = (can_kwh - drawn_kwh) * (drawn_kwh >= 0) * (min(budgets_kwh.values()) >= 0)
        drawn_kwh += _pour(spare_kwh, _within_circuits(state, takes_kwh, drawn_kwh), chargeable_kwh)
    return np.asarray(np.where(drawn_kwh > 0, drawn_kwh * efficiency, drawn_kwh / efficiency))


def _within_circuits(state: GreedyState, more_kwh: Floats, drawn_kwh: Floats) -> Floats:
    for p, pool in enumerate(state.problem.pools):
        if pool.total_kw < np.inf:
            here = state.pool == p
            headroom_kwh = (
                pool.total_kw * (state.ends - state.begins) / 3600 - drawn_kwh[here].sum()
            )
            if (asked_kwh := more_kwh[here].sum()) > max(0.0, headroom_kwh):
                more_kwh = np.where(here, more_kwh * max(0.0, headroom_kwh) / asked_kwh, more_kwh)
    return more_kwh


def _pour(amount: float, caps: Floats, weights: Floats) -> Floats:
    """Share an amount by weight, giving nobody more than their cap."""
    if amount >= caps.sum():
        return caps
    if amount <= 0:
        return 0 * caps
    weights = np.where(caps > 0, np.maximum(weights, 1e-9), 1e-12)
    order = np.argsort(caps / weights)
    full_at = (caps / weights)[order]
    poured = caps[order].cumsum() + full_at * (weights.sum() - weights[order].cumsum())
    level = np.interp(amount, np.append(0.0, poured), np.append(0.0, full_at))
    return np.asarray(np.minimum(caps, level * weights))
