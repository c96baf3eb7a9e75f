"""Seeded problems that mix every part of the model with the cases at its edges."""

import math
import random

import numpy as np

from optimizer.planner import (
    ChargingProblem,
    CircuitLimit,
    EventLimit,
    PeakCharge,
    PlanSession,
    Scenario,
)


def awkward_problem(seed, most_sessions=40):
    rng = random.Random(seed)
    steps, count = rng.choice([1, 2, 5, 24, 48, 110]), rng.randint(1, most_sessions)
    lengths_s = rng.choice([[900], [900], [7, 300, 900, 1800, 3600]])
    edges = np.cumsum([0.0] + [rng.choice(lengths_s) for _ in range(steps)])
    size_kw = count * rng.choice([1, 10, 100])

    def series(*choices):
        held = rng.choice([1, 4, 200])
        return np.repeat([float(rng.choice(choices)) for _ in range(steps)], held)[:steps]

    def some_steps():
        return np.array(sorted(rng.sample(range(steps), rng.randint(1, steps))))

    def any_peak(earlier):
        billed, rate = some_steps(), rng.choice([1e-6, 0.5, 15, 200])
        rows = np.arange(len(billed)) // (window := rng.choice([1, 1, 2, 4]))
        tiers = [(0.2 * size_kw, rate / 2)] * rng.randrange(2) + [(math.inf, rate)]
        floor_kw, shares = rng.choice([0, 0, size_kw]), np.full(len(rows), 1 / window)
        ratchets = [(0, 0.8)] * (earlier and rng.randrange(2))
        offsets_kw = np.zeros(rows[-1] + 1)
        return PeakCharge("peak", "p", floor_kw, tiers, rows, billed, shares, offsets_kw, ratchets)

    def any_event():
        during, kw = some_steps(), rng.choice([-0.2, 0, 0.5, 1]) * size_kw
        is_ceiling, cost = rng.random() < 0.7, rng.choice([0, 0.5, 300])
        return EventLimit(during, np.full(len(during), kw), is_ceiling, cost, rng.random() < 0.3)

    def any_circuit():
        weights = np.array([rng.choice([0, 0, 1 / 3, 1.0]) for _ in range(count)])
        return CircuitLimit(weights, count * series(0, 2, 9, 9), series(0, 3 * count, math.inf))

    def any_scenario(odds, share):
        error_kw = np.r_[0, share * size_kw * series(-0.2, 0, 0.5, 1)[1:]]
        return Scenario(odds, error_kw, series(0, 0, 0.1 * size_kw), error_kw * rng.randrange(2))

    outcomes = [(0.45, -0.1), (0.45, 0.05), (0.1, 0.3)] if rng.random() < 0.4 else []
    sessions = [_any_session(rng, edges) for _ in range(count)]
    return ChargingProblem(
        edges,
        size_kw * series(-0.3, 0, 0.4, 0.7, 1.2),
        series(0, 0.05, 0.1, 0.5, *([-0.2] if rng.random() < 0.3 else [])),
        series(0, 0.04, 0.6),
        import_limit_kw=rng.choice([1, 1.2, 20]) * size_kw,
        export_limit_kw=rng.choice([0, 0, 0.5]) * size_kw,
        shortfall_cost_per_kwh=rng.choice([0.3, 5, 500]),
        sessions=sessions if rng.random() < 0.8 else sessions[:1] * count,
        peaks=[any_peak(earlier > 0) for earlier in range(rng.randrange(4))],
        event_limits=[any_event() for _ in range(rng.choice([0, 0, 1, 2]))],
        circuits=[any_circuit() for _ in range(rng.choice([0, 0, 1, 3]))],
        recurrence=rng.choice([1, 1, 25]),
        scenarios=[any_scenario(*outcome) for outcome in outcomes],
    )


def _any_session(rng, edges):
    """It may be empty, full or at its floor, and stay for a second, a step or throughout."""
    arrival = rng.choice([0.0, rng.choice(edges[:-1]), rng.uniform(0, edges[-1])])
    departure = arrival + rng.choice([1, 900, rng.uniform(0, 30_000), edges[-1]])
    capacity_kwh, soc = rng.choice([5, 60, 600]), rng.choice([0, 0.3, 0.8, 0.9, 1, rng.random()])
    need_kwh = (rng.choice([soc, 0.5, 0.9, 0.9, 1]) - soc) * capacity_kwh
    tapers, early = rng.random() < 0.5, arrival + (departure - arrival) * np.array([0.3, 0.8])
    return PlanSession(
        arrival,
        departure,
        max_kw=rng.choice([0, 3.7, 30, 30, 350]),
        efficiency=rng.choice([0.85, 0.95, 1.0]),
        need_kwh=need_kwh,
        chargeable_kwh=max(0, rng.choice([0.9, 1]) - soc) * capacity_kwh,
        max_discharge_kw=rng.choice([0, 10, 50]),
        dischargeable_kwh=(soc - 0.3) * capacity_kwh,
        discharge_ends=departure - rng.choice([0, 1800]),
        knee_kwh=(0.8 - soc) * capacity_kwh if tapers else math.inf,
        full_kwh=(1 - soc) * capacity_kwh if tapers else math.inf,
        charge_wear=rng.choice([((1.0, 0.0),), ((0.4, 0.01), (0.4, 0.02), (0.2, 0.25))]),
        discharge_wear=rng.choice([0, 0.02]),
        holding_cost=rng.choice([0, 1e-4]),
        surplus_value=rng.choice([0, 0.048]),
        last_minute_cost=rng.choice([0, 0.005]),
        optional_kwh=max(0, need_kwh) * rng.choice([0, 0, 0.5]),
        optional_value=0.1,
        early_departures=rng.choice([(), tuple(zip(early, (0.04, 0.4), strict=True))]),
        ready_by=rng.choice([math.inf, early[0]]),
    )
