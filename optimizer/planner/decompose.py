"""Splits a large fleet into look-alike groups, which are planned one after another.

This is for a problem that is too dense for the structured solver and too large for PIQP: thousands
of vehicles under several levels of circuits, or months of V2G under any. Sessions are coupled only
by the site's rows. So group k of n can be planned against k/n of the base load and of every limit,
on top of the groups before it: each makes up for what the earlier ones got wrong, and the last one
sees the true site. Time and memory then grow in step with the fleet.
"""

import math
from dataclasses import replace

import numpy as np

from optimizer.arrays import Bools, Floats, Ints
from optimizer.planner.problem import ChargingProblem, CircuitLimit, Scenario
from optimizer.planner.session_steps import SessionSteps

# PIQP 0.7 solves a month of 50 bidirectional chargers, which has about 105,000, and crashes on two.
_MOST_V2G_CELLS = 120_000
# Measured likewise: it is the length that harms, as a day of 2,000, with 130,000, is no trouble.
_SHORT_PLAN_STEPS = 2 * 96
# A cell counts once for each circuit that it is on. Measured on that day: with one each, PIQP is
# quicker than the groups, with two it takes three times as long, and with three over a minute.
_MOST_CIRCUIT_CELLS = 140_000
# Sessions plugged in at once. Chosen on the `planning` benchmark, where it keeps 99.7% of the
# saving.
_LARGEST_GROUP = 200


def groups_of(cells: SessionSteps) -> list[Ints]:
    """Sessions of like times are dealt out in turn, so that each group resembles the fleet."""
    count = 1
    if len(cells.problem.base_load_kw) > _SHORT_PLAN_STEPS:
        count = math.ceil(np.count_nonzero(cells["max_discharge_kw"]) / _MOST_V2G_CELLS)
    on_circuits = sum(cells.counts @ (each.weights != 0) for each in cells.problem.circuits)
    if on_circuits > _MOST_CIRCUIT_CELLS:
        count = max(count, math.ceil(cells.most_at_once / _LARGEST_GROUP))
    if count <= 1:
        return [np.arange(len(cells.counts))]
    sessions = cells.of_session
    order = np.lexsort(
        (
            sessions["need_kwh"],
            sessions["departure"] // 3600,
            sessions["arrival"] // 3600,
            sessions["max_discharge_kw"] > 0,
        )
    )
    return [np.sort(order[first::count]) for first in range(count)]


def share_of(cells: SessionSteps, group: Ints, share: float, planned_kw: Floats) -> ChargingProblem:
    """The problem of one group. `planned_kw` is the power of the groups before it, by cell."""
    whole, own = cells.problem, len(group) / len(cells.counts)
    base_load_kw = share * whole.base_load_kw + cells.by_step(planned_kw)
    return replace(
        whole,
        base_load_kw=base_load_kw,
        import_limit_kw=share * whole.import_limit_kw,
        export_limit_kw=share * whole.export_limit_kw,
        sessions=[whole.sessions[index] for index in group.tolist()],
        peaks=[
            peak._replace(
                floor_kw=share * peak.floor_kw,
                offsets_kw=share * peak.offsets_kw,
                tiers=[(share * width_kw, rate) for width_kw, rate in peak.tiers],
            )
            for peak in whole.peaks
        ],
        event_limits=[limit._replace(kw=share * limit.kw) for limit in whole.event_limits],
        scenarios=[
            Scenario(odds, own * error_kw, share * unbilled_kw, own * arrivals_kw)
            for odds, error_kw, unbilled_kw, arrivals_kw in whole.scenarios
        ],
        circuits=[
            _circuit_share(circuit, cells, group, planned_kw)
            for circuit in whole.circuits
            if circuit.weights[group].any()
        ],
    )


def _circuit_share(
    circuit: CircuitLimit, cells: SessionSteps, group: Ints, planned_kw: Floats
) -> CircuitLimit:
    """A circuit is shared among the sessions that are on it in each step, by their ratings."""
    weights = circuit.weights[cells.session]
    ours = np.isin(cells.session, group)
    earlier = (cells.by_session(np.abs(planned_kw)) > 0)[cells.session]

    def part(rated_kw: Floats, among: Bools) -> Floats:
        whole_kw = cells.by_step(weights * rated_kw).clip(1e-9)
        return np.asarray(cells.by_step(weights * rated_kw * among) / whole_kw)

    used_kw = cells.by_step(weights * planned_kw.clip(0))
    charge_kw = circuit.charge_kw * part(cells["max_kw"], ours | earlier) - used_kw
    giving = part(cells["max_discharge_kw"], ours)
    discharge_kw = np.where(giving > 0, circuit.discharge_kw, 0.0) * giving  # it may be unlimited
    return CircuitLimit(circuit.weights[group], charge_kw, discharge_kw)
