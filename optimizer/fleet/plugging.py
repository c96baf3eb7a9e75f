"""The greedy rule's choice of who plugs in where, and who makes way."""

import numpy as np

from optimizer.arrays import Bools, Floats
from optimizer.fleet.yard import UNPLUGGED, Yard

_SHORTEST_STAY_S = 120.0
_WORTH_A_PLUG = 0.15  # of the battery
_WORTH_A_SWAP = 0.25
_SPARE_INTAKE = 1.2  # some will be called away or come late
_LOOKS_AHEAD_S = (3600.0, 8 * 3600.0)


def plug_the_needy(yard: Yard) -> None:
    """A vehicle that must charge gets a charger, if need be from one that has enough."""
    short_kwh = yard.must_kwh - yard.left_kwh
    if short_kwh.max() <= 1e-6:
        return
    needy = np.flatnonzero(_can_plug(yard) & (short_kwh > 1e-6))
    vacancies, arrives_at = yard.vacancies(), yard.arrives_at()
    movable = _can_make_way(yard)
    for i in needy[np.argsort(-short_kwh[needy], kind="stable")].tolist():
        hours = (yard.ends - arrives_at[i]) / 3600
        wanted_kw = _tied_kw(yard, i) if yard.next_tied[i] < np.inf else short_kwh[i] / hours
        rates_kw = yard.charge_kw[:-1, i] * yard.efficiencies[:-1]
        open_pools = [p for p, count in enumerate(vacancies) if count > 0]
        best_kw = max((rates_kw[p] for p in open_pools), default=0.0)
        faster = movable & (np.append(rates_kw, 0.0)[yard.pool] > best_kw)
        if best_kw < wanted_kw and faster.any():
            speed = np.minimum(np.append(rates_kw, 0.0)[yard.pool], wanted_kw)
            leaver = int(np.where(faster, speed + yard.energy_kwh / yard.top_kwh, -1).argmax())
            pool, movable[leaver] = int(yard.pool[leaver]), False
            yard.unplug(leaver, yard.begins)
        elif open_pools:
            pool = _pool_for(yard, i, open_pools)
            vacancies[pool] -= 1
        else:
            continue
        yard.plug(i, pool, arrives_at[i])


def plug_for_course(yard: Yard, kind: str, budget_kwh: float, quiet_s: float) -> None:
    """Plug in enough of the kind to take its budget, or to give it if that is negative."""
    if budget_kwh == 0:
        return
    members, charging = yard.kinds[kind], budget_kwh > 0
    stock_kwh = yard.top_kwh - yard.energy_kwh if charging else yard.spare_kwh()
    rates_kw = yard.charge_kw if charging else yard.discharge_kw
    hours = (yard.ends - yard.begins) / 3600
    ahead_s = min(max(quiet_s, _LOOKS_AHEAD_S[0]), _LOOKS_AHEAD_S[1])
    stay_h = np.clip(yard.next_tied - yard.arrives_at(), 0.0, ahead_s) / 3600
    intake_kwh = (yard.can_gain_kwh() if charging else yard.can_give_kwh()) * members
    lasting_kwh = np.minimum(stock_kwh, rates_kw[yard.pool, yard.everyone] * stay_h)
    short_now_kwh = _SPARE_INTAKE * abs(budget_kwh) - intake_kwh.sum()
    short_later_kwh = _SPARE_INTAKE * _course_kwh(yard, kind, ahead_s, charging)
    short_later_kwh -= lasting_kwh[members & (yard.leaves_at == np.inf)].sum()
    behind = (yard.easy_kwh[:, yard.slot + 1] > yard.left_kwh + 1e-6) & charging
    share = stock_kwh / yard.capacity_kwh
    comers = np.flatnonzero(members & _can_plug(yard) & (behind | (share >= _WORTH_A_PLUG)))
    if not len(comers):
        return
    vacancies, arrives_at = yard.vacancies(), yard.arrives_at()
    order = np.lexsort((-share[comers], -(behind * _catch_up_kw(yard))[comers]))
    for i in comers[order].tolist():
        if short_now_kwh <= 0 and short_later_kwh <= 0 and not behind[i]:
            break
        open_pools = [p for p, count in enumerate(vacancies) if count > 0 and rates_kw[p, i]]
        if behind[i] and (leaver := _less_behind(yard, i, open_pools)) is not None:
            pool = int(yard.pool[leaver])
            short_now_kwh += intake_kwh[leaver]
            yard.unplug(leaver, yard.begins)
        elif open_pools:
            pool = _pool_for(yard, i, _not_awaited(yard, i, open_pools, vacancies))
            vacancies[pool] -= 1
        elif short_now_kwh > (_SPARE_INTAKE - 1) * abs(budget_kwh) or behind[i]:
            movable = _can_make_way(yard)
            offered_kwh = np.minimum(rates_kw[yard.pool, i] * hours, stock_kwh[i])
            fuller = share <= share[i] - _WORTH_A_SWAP
            leaver = _best(offered_kwh - 1.25 * intake_kwh, movable & fuller)
            if leaver is None:
                break
            pool = int(yard.pool[leaver])
            short_now_kwh += intake_kwh[leaver]
            yard.unplug(leaver, yard.begins)
        else:
            break
        yard.plug(i, pool, arrives_at[i])
        there_h = (yard.ends - arrives_at[i]) / 3600
        short_now_kwh -= min(stock_kwh[i], rates_kw[pool, i] * max(there_h, hours / 2))
        short_later_kwh -= min(stock_kwh[i], rates_kw[pool, i] * stay_h[i])


def _catch_up_kw(yard: Yard) -> Floats:
    hours = np.maximum(_SHORTEST_STAY_S, yard.next_tied - yard.arrives_at()) / 3600
    return np.asarray(np.maximum(0.0, yard.behind_kwh()) / hours)


def _not_awaited(yard: Yard, i: int, pools: list[int], vacancies: list[int]) -> list[int]:
    """Those pools, less any whose last places are needed more by vehicles about to come back."""
    if len(pools) == 1 or yard.next_tied[i] == np.inf:
        return pools
    rates_kw, catch_up_kw = yard.charge_kw[:, i], _catch_up_kw(yard)
    slowest_kw = min(rates_kw[p] for p in pools)
    coming = (yard.pool == UNPLUGGED) & ~yard.spent & (yard.arrives_at() < yard.next_tied[i])
    rivals = int((coming & (catch_up_kw > max(slowest_kw, catch_up_kw[i]))).sum())
    return [p for p in pools if vacancies[p] > rivals or rates_kw[p] == slowest_kw]


def _less_behind(yard: Yard, i: int, open_pools: list[int]) -> int | None:
    """Who should give up a faster charger, if no open one lets this vehicle catch up."""
    behind_kwh, rates_kw = yard.behind_kwh(), yard.charge_kw[:, i]
    open_kw = max((rates_kw[p] for p in open_pools), default=0.0)
    if open_kw >= _catch_up_kw(yard)[i]:
        return None
    faster = _can_make_way(yard) & (rates_kw[yard.pool] > open_kw)
    return _best(behind_kwh[i] - behind_kwh - _WORTH_A_PLUG * yard.capacity_kwh, faster)


def _best(gains: Floats, among: Bools) -> int | None:
    best = int(np.where(among, gains, 0.0).argmax())
    return best if among[best] and gains[best] > 0 else None


def _course_kwh(yard: Yard, kind: str, ahead_s: float, charging: bool) -> float:
    slots = slice(yard.slot, yard.problem.slot_at(yard.begins + ahead_s))
    kw = yard.problem.courses[kind].kw[slots]
    return float(np.maximum(0.0, kw if charging else -kw) @ yard.problem.grid.hours[slots])


def _can_plug(yard: Yard) -> Bools:
    arrives_at = yard.arrives_at()
    overdue = yard.next_tied < yard.ends  # its duty is waiting for it to charge
    stays = overdue | (arrives_at + _SHORTEST_STAY_S <= yard.next_tied)
    idle = (yard.pool == UNPLUGGED) & ~yard.spent & (yard.leaves_at == np.inf)
    return np.asarray(idle & stays & (arrives_at < yard.ends))


def _can_make_way(yard: Yard) -> Bools:
    """There is one plug-in to a stop, so only those that could do their next duty may leave."""
    movable = (yard.pool != UNPLUGGED) & (yard.leaves_at == np.inf)
    movable &= (yard.plugged_at <= yard.begins) & (yard.energy_kwh >= yard.must_kwh)
    for i in np.flatnonzero(movable).tolist():
        movable[i] = yard.energy_kwh[i] >= _leaves_with_kwh(yard, i)
    return np.asarray(movable)


def _leaves_with_kwh(yard: Yard, i: int) -> float:
    problem = yard.problem
    if jobs := yard.tied.get(i):
        after = min(problem.slot_at(jobs[0].start) + 1, len(problem.grid))
        least_kwh = yard.least_kwh[i, after] + jobs[0].energy_kwh * (
            jobs[0].start < problem.horizon
        )
        return min(float(least_kwh), 0.98 * problem.units[i].top_kwh)
    unit = problem.units[i]
    return max(
        unit.end_kwh, min(unit.reserve_kwh + yard.largest_kwh[unit.kind], 0.9 * unit.top_kwh)
    )


def _tied_kw(yard: Yard, i: int) -> float:
    """The power that has it ready for its next tied duty, with a third to spare."""
    hours = max(_SHORTEST_STAY_S, yard.next_tied[i] - yard.arrives_at()[i]) / 3600
    return float(1.5 * (_leaves_with_kwh(yard, i) - yard.energy_kwh[i]) / hours)


def _pool_for(yard: Yard, i: int, pools: list[int]) -> int:
    """The fastest, unless its departure is known and a slower one can fill it by then."""
    wanted_kw = np.inf
    if yard.next_tied[i] < np.inf:
        hours = max(_SHORTEST_STAY_S, yard.next_tied[i] - yard.arrives_at()[i]) / 3600
        wanted_kw = 1.5 * (yard.top_kwh[i] - yard.energy_kwh[i]) / hours
    return max(
        pools,
        key=lambda p: (
            min(yard.charge_kw[p, i], wanted_kw),
            -yard.problem.pools[p].max_kw,
            yard.efficiencies[p],
        ),
    )
