"""The greedy rule. In each slot: staff the duties, fill the chargers, share the planned power."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from optimizer.arrays import Bools, Floats
from optimizer.fleet.model import Job, Problem, Schedule
from optimizer.fleet.needs import AIMED_MARGINS
from optimizer.fleet.plugging import plug_for_course, plug_the_needy
from optimizer.fleet.yard import UNPLUGGED, Yard

_READY_AHEAD_S = 7200.0
_LARGE_AHEAD_S = 5 * 3600.0  # a slow charger needs this much notice of a large duty
_LARGER = 1.3

# What makes a vehicle the one for a duty, against the share of its battery that it can spare
_TOLD = 2.0
_TOLD_OF_ANOTHER = -0.9
_HAS_DOUBLE_MARGIN = 1.0
_BACK_IN_GOOD_TIME = 0.1
_IS_CHARGING = -0.2
_JUST_DISCHARGED = -1.5
_KEPT_FOR_LARGER = -3.5
_MUST_CHARGE_FIRST = -4.0


def greedy(problem: Problem) -> Schedule:
    yard = Yard(problem)
    starts = [job.start for job in problem.jobs]
    waiting: list[Job] = []
    seen = 0
    for _ in range(len(problem.grid)):
        upto = bisect_left(starts, yard.ends)
        waiting = _staff(yard, [*waiting, *problem.jobs[seen:upto]])
        seen = upto
        np.maximum(yard.must_kwh, yard.least_kwh[:, yard.slot + 1], out=yard.must_kwh)
        for kind in yard.kinds:
            _get_ready(yard, kind, waiting)
        for job in waiting:
            if job.vehicle is not None:
                _ready_for_tied(yard, job)
        budgets_kwh = {kind: _budget_kwh(yard, kind) for kind in problem.courses}
        plug_the_needy(yard)
        for kind in sorted(budgets_kwh, key=lambda k: -budgets_kwh[k] / yard.kinds[k].sum()):
            plug_for_course(yard, kind, budgets_kwh[kind], _quiet_s(yard, kind))
        yard.close_slot(_share(yard, budgets_kwh))
    return yard.schedule()


def _staff(yard: Yard, jobs: Sequence[Job]) -> list[Job]:
    """Book what can start in this slot. Returns what must wait."""
    if not jobs:
        return []
    problem, waiting = yard.problem, []
    charging = (yard.pool != UNPLUGGED) & (yard.energy_kwh < 0.9 * yard.top_kwh)
    liking = _IS_CHARGING * charging + _JUST_DISCHARGED * (
        yard.discharged_until > yard.begins - problem.terms.guard_s
    )
    for job in sorted(jobs, key=lambda job: (job.vehicle is None, job.due)):
        choice = _choose(yard, job, liking)
        if choice and (job.miss_cost is None or choice[1] <= max(job.due, problem.now)):
            yard.book(job, *choice)
        elif job.miss_cost is None or job.due >= yard.ends:
            waiting.append(job)
        else:
            yard.strike(job)
    return waiting


def _choose(yard: Yard, job: Job, liking: Floats) -> tuple[int, float] | None:
    """The best vehicle among those that can start soonest, and when."""
    problem = yard.problem
    start = max(job.start, yard.begins)
    bare_kwh = yard.reserve_kwh + job.energy_kwh
    needs_kwh = np.maximum(bare_kwh, np.minimum(bare_kwh + job.margin_kwh, 0.98 * yard.top_kwh))
    slack_kwh = yard.left_kwh - needs_kwh + 1e-6
    starts = np.maximum(yard.free_at, start)
    able = _suited(yard, job, starts) & (starts < yard.ends)
    ready = able & (slack_kwh >= 0)
    if not (ready & (starts == start)).any():
        starts = np.maximum(starts, _charged_at(yard, -slack_kwh))
        ready = able & (starts < yard.ends) & _suited(yard, job, starts)
    if not ready.any():
        return None
    score = (
        slack_kwh / yard.capacity_kwh
        + liking
        + _HAS_DOUBLE_MARGIN * (slack_kwh >= job.margin_kwh)
        + _BACK_IN_GOOD_TIME * (yard.free_at <= start - problem.terms.delay_s)
        + _MUST_CHARGE_FIRST * (slack_kwh < 0)
        - 100 * (starts - start)
    )
    if job.vehicle is None and _LARGER * job.size_kwh < yard.largest_kwh[job.kind]:
        score += _KEPT_FOR_LARGER * _kept_for_larger(yard, job)
    clashes = yard.told_at < start + job.seconds
    if (told := problem.index.get(problem.standing.get(job.id, ""))) is not None:
        clashes[told] = False
        score[told] += _TOLD if slack_kwh[told] >= job.margin_kwh / 2 else _HAS_DOUBLE_MARGIN / 2
    score += _TOLD_OF_ANOTHER * clashes
    best = int(np.where(ready, score, -np.inf).argmax())
    return best, float(starts[best])


def _kept_for_larger(yard: Yard, job: Job) -> Bools:
    """The fullest vehicles, where this duty would leave them short of a larger one to come."""
    coming = yard.free_jobs(job.kind, job.start, job.start + _LARGE_AHEAD_S)
    sizes_kwh = [other.size_kwh for other in coming if other.size_kwh > _LARGER * job.size_kwh]
    members, spare_kwh = np.flatnonzero(yard.kinds[job.kind]), yard.left_kwh - yard.reserve_kwh
    fullest = members[np.argsort(-spare_kwh[members], kind="stable")][: len(sizes_kwh)]
    kept = np.zeros(len(spare_kwh), dtype=bool)
    kept[fullest] = spare_kwh[fullest] - job.energy_kwh < sizes_kwh[: len(fullest)]
    return kept


def _suited(yard: Yard, job: Job, starts: Floats) -> Bools:
    problem = yard.problem
    if job.vehicle is not None:
        return np.asarray(yard.everyone == problem.index.get(job.vehicle, -1))
    suited = yard.kinds.get(job.kind, yard.everyone < 0)
    if not yard.tied:
        return suited
    back = min(problem.slot_at(job.start + job.seconds) + 1, len(problem.grid))
    keeps_enough = yard.left_kwh - job.energy_kwh >= yard.least_kwh[:, back]
    in_time = starts + job.seconds <= yard.next_tied
    return np.asarray(suited & in_time & (keeps_enough | (yard.next_tied == np.inf)))


def _charged_at(yard: Yard, short_kwh: Floats) -> Floats:
    """When each could leave with that much more, out of the power that is not yet promised."""
    problem, hours = yard.problem, (yard.ends - yard.begins) / 3600
    promised_kwh = np.maximum(0.0, yard.must_kwh - yard.left_kwh)[yard.leaves_at < np.inf].sum()
    most_kw = min([problem.grid.most_kw[yard.slot], *(pool.total_kw for pool in problem.pools)])
    room_kwh = most_kw * hours * yard.efficiencies.min() - promised_kwh
    can_kwh = yard.can_gain_kwh() * (yard.leaves_at == np.inf)
    charging_s = yard.seconds_plugged() * short_kwh / np.maximum(can_kwh, 1e-9)
    charged_at = np.maximum(yard.plugged_at, yard.begins) + charging_s + problem.terms.unplug_s
    charged_at[short_kwh > np.minimum(can_kwh, room_kwh)] = np.inf
    return np.where(short_kwh > 0, charged_at, -np.inf)


def _get_ready(yard: Yard, kind: str, waiting: Sequence[Job]) -> None:
    """Pair the fullest vehicles with the next duties, and have those that are short catch up."""
    members = np.flatnonzero(yard.kinds[kind])
    if not (coming := _coming(yard, kind, waiting, len(members))):
        return
    left_kwh, reserve_kwh = yard.left_kwh, yard.reserve_kwh
    away_s = np.maximum(0.0, yard.free_at - max(yard.ends, coming[0].start))
    chosen = members[np.lexsort(((reserve_kwh - left_kwh)[members], away_s[members]))][
        : len(coming)
    ]
    coming.sort(key=lambda job: -job.size_kwh)
    sizes_kwh = [job.energy_kwh + AIMED_MARGINS * job.margin_kwh for job in coming]
    wanted_kwh = np.minimum(reserve_kwh[chosen] + sizes_kwh, 0.99 * yard.top_kwh[chosen])
    short_kwh = wanted_kwh - left_kwh[chosen]
    if short_kwh.max() <= 0:
        return
    slot_s = yard.ends - yard.begins
    until_s = np.array([job.due for job in coming]) - yard.problem.terms.delay_s - yard.begins
    step_kwh = short_kwh * np.clip(slot_s / np.maximum(until_s, 1.0), 0.0, 1.0)
    must_kwh = np.where(short_kwh > 0, left_kwh[chosen] + step_kwh, 0.0)
    yard.must_kwh[chosen] = np.maximum(yard.must_kwh[chosen], must_kwh)


def _coming(yard: Yard, kind: str, waiting: Sequence[Job], most: int) -> list[Job]:
    """The next free duties, and the large ones behind them. No more than there are vehicles."""
    coming = [job for job in waiting if job.kind == kind and job.vehicle is None]
    coming = [*coming, *yard.free_jobs(kind, yard.ends, yard.ends + _READY_AHEAD_S)][:most]
    usual_kwh = _LARGER * yard.usual_kwh[kind]
    if usual_kwh < yard.largest_kwh[kind]:
        ahead = yard.free_jobs(kind, yard.ends, yard.ends + _LARGE_AHEAD_S)
        taken = {job.id for job in coming}
        large = [job for job in ahead if job.size_kwh > usual_kwh and job.id not in taken]
        large = large[: most // 2]
        coming = [*coming[: most - len(large)], *large]
    return [job for job in coming if job.miss_cost is None or job.miss_cost > job.energy_kwh]


def _ready_for_tied(yard: Yard, job: Job) -> None:
    i = yard.problem.index.get(job.vehicle or "")
    if i is not None and job.suits(yard.problem.units[i]):
        yard.must_kwh[i] = max(yard.must_kwh[i], job.needs_kwh(yard.problem.units[i]))


def _quiet_s(yard: Yard, kind: str) -> float:
    """How long until a free duty next takes one of these vehicles."""
    following = yard.free_jobs(kind, yard.begins, np.inf)
    return following[0].start - yard.begins if following else np.inf


def _budget_kwh(yard: Yard, kind: str) -> float:
    """What the kind should draw from the grid in this slot to keep to its course."""
    grid, course, slot = yard.problem.grid, yard.problem.courses[kind], yard.slot
    planned_kwh = float(course.kw[slot] * grid.hours[slot])
    if planned_kwh < 1e-3:
        return planned_kwh if planned_kwh < -1e-3 else 0.0
    most_kwh = max(planned_kwh, float(grid.free_kw[slot] * grid.hours[slot]))
    if course.flat_out[slot]:
        return most_kwh
    behind_kwh = course.stored_kwh[slot] - yard.stored_kwh[yard.kinds[kind], :slot].sum()
    return min(most_kwh, max(0.0, float(behind_kwh / yard.efficiencies.min())))


def _share(yard: Yard, budgets_kwh: dict[str, float]) -> Floats:
    """What each battery gains: first what it must, then its part of its kind's budget."""
    grid, slot = yard.problem.grid, yard.slot
    hours, efficiency = grid.hours[slot], yard.efficiencies[yard.pool]
    can_kwh = yard.can_gain_kwh() / efficiency
    must_kwh = np.clip((yard.must_kwh - yard.left_kwh) / efficiency, 0.0, can_kwh)
    drawn_kwh = np.zeros(len(can_kwh))
    leaving = yard.leaves_at < np.inf
    for turn in (leaving, ~leaving) if must_kwh.any() else ():
        room_kwh = grid.most_kw[slot] * hours - drawn_kwh.sum()
        drawn_kwh += _pour(room_kwh, _within_circuits(yard, must_kwh * turn, drawn_kwh), must_kwh)
    planned_kw = sum(course.kw[slot] for course in yard.problem.courses.values())
    site_kwh = min(max(grid.free_kw[slot], planned_kw), grid.most_kw[slot]) * hours
    easing_kwh = np.clip((yard.easy_kwh[:, slot + 1] - yard.left_kwh) / efficiency, 0.0, can_kwh)
    # In proportion to the room, all fill together, so the fleet can take full power for longest.
    room_kwh = np.maximum(0.0, yard.top_kwh - yard.left_kwh)
    turns = [(easing_kwh, yard.behind_kwh().clip(0) ** 2)] if easing_kwh.any() else []
    turns.append((can_kwh, room_kwh))
    for kind, budget_kwh in sorted(budgets_kwh.items(), key=lambda item: item[1]):
        members = yard.kinds[kind]
        if budget_kwh < 0:
            spare_kwh = yard.can_give_kwh() * efficiency * (members & (drawn_kwh == 0))
            export_kwh = drawn_kwh.sum() - grid.least_kw[slot] * hours
            drawn_kwh -= _pour(min(-budget_kwh, export_kwh), spare_kwh, yard.spare_kwh())
        for up_to_kwh, weights in turns if budget_kwh > 0 else ():
            amount_kwh = min(budget_kwh - drawn_kwh[members].sum(), site_kwh - drawn_kwh.sum())
            takes_kwh = np.maximum(0.0, up_to_kwh - drawn_kwh) * members
            drawn_kwh += _pour(amount_kwh, _within_circuits(yard, takes_kwh, drawn_kwh), weights)
    if len(budgets_kwh) > 1:  # what one kind cannot take, another can have in advance
        spare_kwh = min(sum(budgets_kwh.values()), site_kwh) - drawn_kwh.sum()
        takes_kwh = (can_kwh - drawn_kwh) * (drawn_kwh >= 0) * (min(budgets_kwh.values()) >= 0)
        drawn_kwh += _pour(spare_kwh, _within_circuits(yard, takes_kwh, drawn_kwh), room_kwh)
    return np.asarray(np.where(drawn_kwh > 0, drawn_kwh * efficiency, drawn_kwh / efficiency))


def _within_circuits(yard: Yard, more_kwh: Floats, drawn_kwh: Floats) -> Floats:
    for number, pool in enumerate(yard.problem.pools):
        if pool.total_kw < np.inf:
            here = yard.pool == number
            room_kwh = pool.total_kw * (yard.ends - yard.begins) / 3600 - drawn_kwh[here].sum()
            if (asked_kwh := more_kwh[here].sum()) > max(0.0, room_kwh):
                more_kwh = np.where(here, more_kwh * max(0.0, room_kwh) / asked_kwh, more_kwh)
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
