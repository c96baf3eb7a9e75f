"""Gives out scarce connectors to the layovers of tied routes, in steps of five minutes.

1. Earliest end first, each layover takes the slowest pool that brings its vehicle up to the level
   that is aimed at, for as long as that takes at the pace that the LP sets the fleet.
   One that even the LP leaves short has its connector kept free a step ahead, if it can be. The
   schedule allows that long for slips, and a driver who loses no time gains it.
2. Layovers that wanted nothing take what is left, and every stay grows into what is still free,
   since a longer stop needs less power.
3. Vehicles that would fall short even at full power go first next time, and aim higher. The best of
   a few such rounds is kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Floats
from optimizer.dispatch.layovers import Layover
from optimizer.dispatch.model import DispatchProblem
from optimizer.dispatch.route_power import IN_HAND_COST_PER_KWH, RoutePower, Window, storing_kw

_STEP_S = 300.0  # A judgement: drivers cannot be expected to hand a connector on more finely.
# A judgement: a pool will do if it gives this share of what is wanted, as the rest is carried on.
_ENOUGH_SHARE = 0.8
_WORTH_A_STOP = 0.02  # A judgement: of the battery. Less than this can wait for the next layover.
_SPREAD_OVER = 0.85  # A judgement: of a pool's time, since stays never fit together without gaps.
# Rule 3, chosen on two tight days of 30 buses. A vehicle's *pressure* is all that it has lacked for
# a duty, and a share of what it lacked in hand. Each kWh of it moves its turn and raises its aim.
_ROUNDS, _IN_HAND_SHARE = 12, 0.3
_AHEAD_S_PER_KWH, _AIM_PER_KWH = 600.0, 0.5
_NOISE_KWH = 0.05  # above the solver's error
_NEGLIGIBLE_COST = 50.0  # A judgement: half a minute's lateness is not worth another round.


def give_out_connectors(
    problem: DispatchProblem, layovers: Sequence[Layover], shared: RoutePower
) -> list[Window]:
    """At most one stay for each layover. `shared` has the levels to aim at."""
    vehicle = np.array([layover.vehicle for layover in layovers])
    # What even the LP could not give a vehicle is no fault of the connectors.
    needs_kwh = np.minimum([layover.aimed_kwh for layover in layovers], shared.levels_kwh)
    in_hand_kwh = np.minimum([layover.in_hand_kwh for layover in layovers], shared.levels_kwh)
    pressure_kwh, tried = np.zeros(len(problem.vehicles)), []
    for _ in range(_ROUNDS):
        stays = _Connectors(problem, layovers, shared, pressure_kwh).stays()
        levels_kwh = _levels_at_full_power(problem, layovers, stays)
        lacks_kwh, short_kwh = (needs_kwh - levels_kwh).clip(0), (in_hand_kwh - levels_kwh).clip(0)
        cost = problem.settings.late_cost_per_minute * lacks_kwh.sum()
        tried.append((cost + IN_HAND_COST_PER_KWH * short_kwh.sum(), stays))
        if tried[-1][0] < _NEGLIGIBLE_COST:
            break
        worst_kwh = np.zeros(len(pressure_kwh))
        np.maximum.at(worst_kwh, vehicle, lacks_kwh + _IN_HAND_SHARE * short_kwh)
        pressure_kwh = pressure_kwh + worst_kwh
    return min(tried, key=lambda each: each[0])[1]


def _levels_at_full_power(
    problem: DispatchProblem, layovers: Sequence[Layover], stays: Sequence[Window]
) -> Floats:
    gains_kwh, held_kwh = np.zeros(len(layovers)), problem.column("energy_kwh")
    for n, pool, start, end in stays:
        kw = storing_kw(problem.vehicles[layovers[n].vehicle], problem.pools[pool])
        gains_kwh[n] = kw * (problem.settings.leaves(start, end) - start) / 3600
    levels_kwh = np.empty(len(layovers))
    for n, layover in enumerate(layovers):
        i = layover.vehicle
        top_kwh = max(problem.vehicles[i].top_kwh, held_kwh[i])
        levels_kwh[n] = min(top_kwh, held_kwh[i] + gains_kwh[n])
        held_kwh[i] = levels_kwh[n] - layover.used_kwh
    return levels_kwh


def first_moment(problem: DispatchProblem, layover: Layover) -> float:
    if layover.pool is not None:
        return layover.opens
    return max(problem.now, _STEP_S * round(layover.opens / _STEP_S))


@dataclass(slots=True)
class _Stay:
    """The steps in which a layover has a connector."""

    pool: int
    first: int
    after: int


class _Connectors:
    """One round. It counts each pool's free connectors in each step."""

    def __init__(
        self,
        problem: DispatchProblem,
        layovers: Sequence[Layover],
        shared: RoutePower,
        pressure_kwh: Floats,
    ) -> None:
        self._problem, self._layovers, self._pressure_kwh = problem, layovers, pressure_kwh
        vehicle = [layover.vehicle for layover in layovers]
        self._aims_kwh = np.minimum(
            shared.levels_kwh + _AIM_PER_KWH * pressure_kwh[vehicle],
            problem.column("top_kwh")[vehicle],
        )
        self._short = (
            shared.levels_kwh < np.array([each.in_hand_kwh for each in layovers]) - _NOISE_KWH
        )
        self._origin = problem.now // _STEP_S * _STEP_S
        starts = np.arange(self._origin, problem.horizon, _STEP_S)
        slots = (problem.profile.edges.searchsorted(starts, "right") - 1).clip(0)
        self._free = np.repeat([[pool.places] for pool in problem.pools], len(starts), axis=1)
        self._shared_kw = (shared.stored_kwh.sum(axis=0) / problem.profile.hours)[slots]
        self._unclaimed_kw = self._shared_kw.copy()
        """What the LP stores in each step, less what the stays so far do."""
        self._stays: dict[int, _Stay] = {}
        self._steps = [self._steps_of(layover) for layover in layovers]

    def _steps_of(self, layover: Layover) -> range:
        """One that is plugged in, or on its way, holds its connector from now."""
        if layover.opens >= layover.closes:
            return range(0)
        first = int((first_moment(self._problem, layover) - self._origin) // _STEP_S)
        return range(
            first * (layover.pool is None), math.ceil((layover.closes - self._origin) / _STEP_S)
        )

    def stays(self) -> list[Window]:
        problem, layovers = self._problem, self._layovers
        held_kwh = problem.column("energy_kwh")
        # Those that are plugged in now go first, since they cannot change their pool or start.
        ahead_s = _AHEAD_S_PER_KWH * self._pressure_kwh
        short = {each.vehicle for each, lacks in zip(layovers, self._short, strict=True) if lacks}
        turns = [
            (each.pool is None, each.vehicle not in short, each.closes - ahead_s[each.vehicle])
            for each in layovers
        ]
        order = sorted(range(len(layovers)), key=turns.__getitem__)
        for n in order:
            layover = layovers[n]
            wanted_kwh = self._aims_kwh[n] - held_kwh[layover.vehicle]
            worth_kwh = _WORTH_A_STOP * problem.vehicles[layover.vehicle].capacity_kwh
            needed = held_kwh[layover.vehicle] < layover.in_hand_kwh or layover.pool is not None
            if self._steps[n] and (needed or wanted_kwh > worth_kwh):
                held_kwh[layover.vehicle] += self._claim(n, max(wanted_kwh, 0.0))
            held_kwh[layover.vehicle] -= layover.used_kwh
        for n in order:
            if self._steps[n] and n not in self._stays:
                self._claim(n, 0.0)
        growing = sorted(self._stays, key=lambda n: -ahead_s[layovers[n].vehicle])
        while growing:
            growing = [n for n in growing if self._grow(n)]
        return [self._window(n, stay) for n, stay in sorted(self._stays.items())]

    def _window(self, n: int, stay: _Stay) -> Window:
        layover = self._layovers[n]
        start = max(self._origin + _STEP_S * stay.first, self._problem.now)
        start = start if layover.pool is None else layover.opens
        end = min(self._origin + _STEP_S * stay.after, layover.closes)
        return Window(n, stay.pool, min(start, end), end)

    def _claim(self, n: int, wanted_kwh: float) -> float:
        """Gives the layover its stay, if any connector is free. Returns what that could store."""
        problem, layover = self._problem, self._layovers[n]
        vehicle, offers = problem.vehicles[layover.vehicle], []
        for p in layover.pools(problem):
            kw = storing_kw(vehicle, pool := problem.pools[p])
            if stay := self._best_steps(n, p, wanted_kwh, kw):
                _, _, start, end = self._window(n, stay)
                kwh = min(wanted_kwh, kw * (problem.settings.leaves(start, end) - start) / 3600)
                offers.append((min(kwh, _ENOUGH_SHARE * wanted_kwh), -pool.max_kw, kwh, stay))
        if not offers:
            return 0.0
        _, _, kwh, stay = max(offers, key=lambda offer: offer[:3])
        self._stays[n] = stay
        self._free[stay.pool, stay.first : stay.after] -= 1
        if self._short[n] and 0 < stay.first == self._steps[n].start:
            self._free[stay.pool, stay.first - 1] -= self._free[stay.pool, stay.first - 1] > 0
        hours = (stay.after - stay.first) * _STEP_S / 3600
        self._unclaimed_kw[stay.first : stay.after] -= kwh / hours
        return kwh

    def _best_steps(self, n: int, pool: int, wanted_kwh: float, kw: float) -> _Stay | None:
        """The run of free steps, as long as is wanted or can be had, with most power unclaimed."""
        steps = self._steps[n]
        free = self._free[pool, steps.start : steps.stop] > 0
        taken = np.flatnonzero(np.r_[True, ~free, True])
        runs = np.diff(taken) - 1
        plugged = self._layovers[n].pool is not None
        # Where the pool has time to spare, every stay takes its part of it.
        could_kw = _SPREAD_OVER * kw * self._problem.pools[pool].places
        stretch = could_kw / np.clip(self._shared_kw[steps.start : steps.stop].mean(), 1e-3, None)
        wanted_s = 3600 * wanted_kwh / kw * max(1.0, stretch) + self._problem.settings.unplug_s
        count = min(
            int(runs[0] if plugged else runs.max()), max(1, round(wanted_s / _STEP_S + 0.25))
        )
        if not count:
            return None
        unclaimed_kw: Floats = self._unclaimed_kw[steps.start : steps.stop]
        sums = np.convolve(
            np.where(free, np.minimum(unclaimed_kw, kw), -1e12), np.ones(count), "valid"
        )
        first = steps.start + (0 if plugged else int(sums.round(3).argmax()))
        return _Stay(pool, first, first + count)

    def _grow(self, n: int) -> bool:
        stay, steps, free = self._stays[n], self._steps[n], self._free[self._stays[n].pool]
        earlier = stay.first > steps.start and free[stay.first - 1] > 0
        later = stay.after < steps.stop and free[stay.after] > 0
        if earlier:
            stay.first -= 1
            free[stay.first] -= 1
        if later:
            free[stay.after] -= 1
            stay.after += 1
        return bool(earlier or later)
