"""The greedy rule's choice of who plugs in where, and who makes way."""

import numpy as np

from optimizer.arrays import Bools, Floats
from optimizer.dispatch.greedy_state import UNPLUGGED, GreedyState
from optimizer.dispatch.model import FULL_SHARE

# When a driver is worth sending. A judgement: lower figures send drivers back and forth for little
# energy, and higher ones leave chargers idle or held by full vehicles.
_SHORTEST_STAY_S = 120.0
_WORTH_A_PLUG = 0.15  # of the battery, that it can take
_WORTH_A_SWAP = 0.25  # of the battery, more than the vehicle that makes way
_SWAP_INTAKE_TIMES = 1.25  # the newcomer must also take this many times as much in the slot
# A judgement: some vehicles are called away or come late, and the taper slows others. With nothing
# to spare the fleet falls behind; with much more, it holds chargers that it does not need.
_SPARE_INTAKE = 1.2  # times the day plan's energy
_SPARE_POWER = 1.5  # times the power that would just be in time for a tied duty
# A stay is expected to last until the next free duty, within these bounds. A judgement: from an
# hour, so that a busy ramp still plans past the slot, to about a night.
_LOOKS_AHEAD_S = (3600.0, 8 * 3600.0)
# A judgement: at this share of `top_kwh` a vehicle may make way even if the largest duty needs
# more, or it would hold its charger all through the taper.
_MAKES_WAY_AT_SHARE = 0.9


def plug_the_needy(state: GreedyState) -> None:
    """A vehicle that must charge gets a charger, if need be from one that has enough."""
    short_kwh = state.must_kwh - state.left_kwh
    if short_kwh.max() <= 1e-6:
        return
    arrives_at = state.arrives_at()
    needy = np.flatnonzero(_can_plug(state, arrives_at) & (short_kwh > 1e-6))
    if not len(needy):
        return
    vacancies, movable = state.vacancies(), _can_make_way(state)
    for i in needy[np.argsort(-short_kwh[needy], kind="stable")].tolist():
        hours = (state.ends - arrives_at[i]) / 3600
        wanted_kw = _tied_kw(state, i) if state.next_tied[i] < np.inf else short_kwh[i] / hours
        rates_kw = state.charge_kw[:-1, i] * state.efficiencies[:-1]
        open_pools = [p for p, count in enumerate(vacancies) if count > 0 and rates_kw[p]]
        best_kw = max((rates_kw[p] for p in open_pools), default=0.0)
        faster = movable & (np.append(rates_kw, 0.0)[state.pool] > best_kw)
        if best_kw < wanted_kw and faster.any():
            speed = np.minimum(np.append(rates_kw, 0.0)[state.pool], wanted_kw)
            fullness = state.energy_kwh / state.top_kwh - state.on_standby()
            leaver = int(np.where(faster, speed + fullness, -np.inf).argmax())
            pool, movable[leaver] = int(state.pool[leaver]), False
            state.unplug(leaver, state.begins)
        elif open_pools:
            pool = _pool_for(state, i, open_pools)
            vacancies[pool] -= 1
        else:
            continue
        state.plug(i, pool)


def plug_for_day_plan(state: GreedyState, kind: str, budget_kwh: float) -> None:
    """Plug in enough of the kind to take its budget."""
    if budget_kwh <= 0:
        return
    of_kind, rates_kw = state.kinds[kind], state.charge_kw
    stock_kwh = state.top_kwh - state.energy_kwh
    behind = state.easy_kwh[:, state.slot + 1] > state.left_kwh + 1e-6
    share, arrives_at = stock_kwh / state.capacity_kwh, state.arrives_at()
    wanting = of_kind & (behind | (share >= _WORTH_A_PLUG))
    candidates = np.flatnonzero(wanting & _can_plug(state, arrives_at))
    if not len(candidates):
        return
    hours = (state.ends - state.begins) / 3600
    quiet_s = state.next_free_duty(kind) - state.begins
    ahead_s = min(max(quiet_s, _LOOKS_AHEAD_S[0]), _LOOKS_AHEAD_S[1])
    stay_h = np.minimum(np.maximum(state.next_tied - arrives_at, 0.0), ahead_s) / 3600
    intake_kwh = state.can_gain_kwh() * of_kind
    lasting_kwh = np.minimum(stock_kwh, rates_kw[state.pool, state.everyone] * stay_h)
    short_now_kwh = _SPARE_INTAKE * budget_kwh - intake_kwh.sum()
    short_later_kwh = _SPARE_INTAKE * _aggregate_kwh(state, kind, ahead_s)
    short_later_kwh -= lasting_kwh[of_kind & (state.leaves_at == np.inf)].sum()
    if short_now_kwh <= 0 and short_later_kwh <= 0 and not behind.any():
        return
    vacancies = state.vacancies()
    ranking = np.lexsort(
        np.array([share, state.kept, behind * _catch_up_kw(state)])[:, candidates] * -1
    )
    for i in candidates[ranking].tolist():
        if short_now_kwh <= 0 and short_later_kwh <= 0 and not behind[i]:
            break
        open_pools = [p for p, count in enumerate(vacancies) if count > 0 and rates_kw[p, i]]
        if behind[i] and (leaver := _less_behind(state, i, open_pools)) is not None:
            pool = int(state.pool[leaver])
            short_now_kwh += intake_kwh[leaver]
            state.unplug(leaver, state.begins)
        elif open_pools:
            pool = _pool_for(state, i, _not_awaited(state, i, open_pools, vacancies))
            vacancies[pool] -= 1
        elif short_now_kwh > (_SPARE_INTAKE - 1) * budget_kwh or behind[i]:
            movable = _can_make_way(state) & ~state.on_standby()
            offered_kwh = np.minimum(rates_kw[state.pool, i] * hours, stock_kwh[i])
            fuller = share <= share[i] - _WORTH_A_SWAP
            leaver = _best(offered_kwh - _SWAP_INTAKE_TIMES * intake_kwh, movable & fuller)
            if leaver is None:
                break
            pool = int(state.pool[leaver])
            short_now_kwh += intake_kwh[leaver]
            state.unplug(leaver, state.begins)
        else:
            break
        state.plug(i, pool)
        there_h = (state.ends - arrives_at[i]) / 3600
        short_now_kwh -= min(stock_kwh[i], rates_kw[pool, i] * max(there_h, hours / 2))
        short_later_kwh -= min(stock_kwh[i], rates_kw[pool, i] * stay_h[i])


def _catch_up_kw(state: GreedyState) -> Floats:
    hours = np.maximum(_SHORTEST_STAY_S, state.next_tied - state.arrives_at()) / 3600
    return np.asarray(np.maximum(0.0, state.behind_kwh()) / hours)


def _not_awaited(state: GreedyState, i: int, pools: list[int], vacancies: list[int]) -> list[int]:
    """Those pools, less any whose last vacancies are needed more by vehicles about to come back."""
    if len(pools) == 1 or state.next_tied[i] == np.inf:
        return pools
    rates_kw, catch_up_kw = state.charge_kw[:, i], _catch_up_kw(state)
    slowest_kw = min(rates_kw[p] for p in pools)
    coming = (state.pool == UNPLUGGED) & ~state.spent & (state.arrives_at() < state.next_tied[i])
    needier = coming & (catch_up_kw > max(slowest_kw, catch_up_kw[i]))
    rivals = state.problem.fits[:, needier].sum(axis=1)
    return [p for p in pools if vacancies[p] > rivals[p] or rates_kw[p] == slowest_kw]


def _less_behind(state: GreedyState, i: int, open_pools: list[int]) -> int | None:
    """Who should give up a faster charger, if no open one lets this vehicle catch up."""
    behind_kwh, rates_kw = state.behind_kwh(), state.charge_kw[:, i]
    open_kw = max((rates_kw[p] for p in open_pools), default=0.0)
    if open_kw >= _catch_up_kw(state)[i]:
        return None
    faster = _can_make_way(state) & (rates_kw[state.pool] > open_kw)
    return _best(behind_kwh[i] - behind_kwh - _WORTH_A_PLUG * state.capacity_kwh, faster)


def _best(gains: Floats, among: Bools) -> int | None:
    best = int(np.where(among, gains, 0.0).argmax())
    return best if among[best] and gains[best] > 0 else None


def _aggregate_kwh(state: GreedyState, kind: str, ahead_s: float) -> float:
    slots = slice(state.slot, state.problem.slot_at(state.begins + ahead_s))
    kw = state.problem.aggregates[kind].kw[slots]
    return float(np.maximum(0.0, kw) @ state.problem.profile.hours[slots])


def _can_plug(state: GreedyState, arrives_at: Floats) -> Bools:
    overdue = state.next_tied < state.ends  # its duty is waiting for it to charge
    has_time = overdue | (arrives_at + _SHORTEST_STAY_S <= state.next_tied)
    idle = (state.pool == UNPLUGGED) & ~state.spent & (state.leaves_at == np.inf)
    return np.asarray(idle & has_time & (arrives_at < state.ends))


def _can_make_way(state: GreedyState) -> Bools:
    """A vehicle plugs in once between duties, so it may leave only if fit for its next one."""
    movable = (state.pool != UNPLUGGED) & (state.leaves_at == np.inf)
    movable &= (state.plugged_at <= state.begins) & (state.energy_kwh >= state.must_kwh)
    for i in np.flatnonzero(movable).tolist():
        movable[i] = state.energy_kwh[i] >= _leaves_with_kwh(state, i)
    return np.asarray(movable)


def _leaves_with_kwh(state: GreedyState, i: int) -> float:
    problem = state.problem
    if duties := state.tied.get(i):
        after = min(problem.slot_at(duties[0].start) + 1, len(problem.profile))
        is_open = duties[0].start < problem.horizon
        least_kwh = state.least_kwh[i, after] + duties[0].energy_kwh * is_open
        return min(float(least_kwh), FULL_SHARE * problem.vehicles[i].top_kwh)
    vehicle = problem.vehicles[i]
    any_duty_kwh = vehicle.reserve_kwh + state.largest_kwh[vehicle.kind]
    return max(vehicle.end_kwh, min(any_duty_kwh, _MAKES_WAY_AT_SHARE * vehicle.top_kwh))


def _tied_kw(state: GreedyState, i: int) -> float:
    """The power that has it ready for its next tied duty, with a third to spare."""
    hours = max(_SHORTEST_STAY_S, state.next_tied[i] - state.arrives_at()[i]) / 3600
    return float(_SPARE_POWER * (_leaves_with_kwh(state, i) - state.energy_kwh[i]) / hours)


def _pool_for(state: GreedyState, i: int, pools: list[int]) -> int:
    """The fastest, unless its departure is known and a slower one can fill it by then.

    Of those that are as good, the one that fewest others could use, and then the nearest.
    """
    wanted_kw = np.inf
    if state.next_tied[i] < np.inf:
        hours = max(_SHORTEST_STAY_S, state.next_tied[i] - state.arrives_at()[i]) / 3600
        wanted_kw = _SPARE_POWER * (state.top_kwh[i] - state.energy_kwh[i]) / hours
    return max(
        pools,
        key=lambda p: (
            min(state.charge_kw[p, i], wanted_kw),
            -state.users[p],
            -state.problem.pools[p].max_kw,
            -state.km_to(p)[i],
            state.efficiencies[p],
        ),
    )
