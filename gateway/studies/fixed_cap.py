"""Finds the fixed cap that would have cost least. It is the yardstick for every saving.

The cap is chosen in hindsight, which nobody who sets up a load manager has.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gateway.files.sessions import SessionRow
from gateway.site.model import Site
from gateway.studies.hindsight import problem_of
from gateway.studies.inputs import StudyInputs
from gateway.studies.knowledge import Knows, plug_in
from gateway.studies.result import StudyResult
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.planner.cap_rules import replay_under_caps, shared_evenly
from optimizer.planner.session_steps import SessionSteps
from optimizer.tariff import bill

# Two rounds of this many caps come within 0.2% of the range that is searched.
_CAPS_A_ROUND, _ROUNDS = 33, 2
# Each simulation narrows the range to 0.62 of itself, so these come within 2% of it.
_SIMULATIONS = 8
_GOLDEN = (math.sqrt(5) - 1) / 2


def cost_with_shortfalls(site: Site, result: StudyResult) -> float:
    """A cap can always save money by leaving vehicles short, so that has to count."""
    late_cost = site.dispatch.late_cost_per_minute * result.extras.get("late_minutes", 0.0)
    return float(
        result.cost + site.policy.shortfall_cost_per_kwh * result.shortfall_kwh + late_cost
    )


def cap_by_replay(
    inputs: StudyInputs,
    sessions: Sequence[SessionRow],
    knows: Knows,
    counted_from: float = -math.inf,
) -> float:
    """Tries many caps at once, in quarter hours. It leaves out circuits and wear."""
    site, problem = inputs.site, problem_of(inputs, sessions)
    wanting = [
        planned._replace(need_kwh=_wanted_kwh(site, session, knows))
        for planned, session in zip(problem.sessions, sessions, strict=True)
    ]
    cells = SessionSteps(replace(problem, sessions=wanting))
    needs_kwh = np.array([s.need_kwh(site) * (s.arrival >= counted_from) for s in sessions])
    minimums_kw = np.array([site.connectors[session.charger].min_kw for session in sessions])

    def cost(fleet_kw: Floats, gains_kwh: Floats) -> float:
        starts, site_kw = problem.edges[:-1], problem.base_load_kw + fleet_kw
        months = bill(inputs.tariff, starts, QUARTER_S, site_kw, None, inputs.event_prices)
        billed = sum(month.total for month in months if month.period.end > counted_from)
        return billed + problem.shortfall_cost_per_kwh * float(
            (needs_kwh - gains_kwh).clip(0).sum()
        )

    low_kw, high_kw = _range_kw(inputs)
    for _ in range(_ROUNDS):
        caps_kw = np.linspace(low_kw, high_kw, _CAPS_A_ROUND)
        room_kw = caps_kw[:, None] - problem.base_load_kw
        shares = replay_under_caps(cells, room_kw, shared_evenly, minimums_kw)
        best = int(np.argmin([cost(*row) for row in zip(*shares, strict=True)]))
        low_kw, high_kw = caps_kw[max(best - 1, 0)], caps_kw[min(best + 1, _CAPS_A_ROUND - 1)]
    return math.ceil(10 * float(caps_kw[best])) / 10


def best_by_simulation(inputs: StudyInputs, run: Callable[[float], StudyResult]) -> StudyResult:
    """A golden-section search, for a study that a replay cannot stand in for.

    Fewer late duties come before any cost, since work that is never done has no price.
    """
    results: dict[float, StudyResult] = {}

    def cost(cap_kw: float) -> tuple[int, float]:
        if (cap_kw := round(cap_kw, 1)) not in results:
            results[cap_kw] = run(cap_kw)
        result = results[cap_kw]
        return result.extras.get("late_duties", 0), cost_with_shortfalls(inputs.site, result)

    low_kw, high_kw = _range_kw(inputs)
    for _ in range(_SIMULATIONS - 1):
        part_kw = _GOLDEN * (high_kw - low_kw)
        if cost(high_kw - part_kw) <= cost(low_kw + part_kw):
            high_kw = low_kw + part_kw
        else:
            low_kw = high_kw - part_kw
    return results[min(results, key=cost)]


def _range_kw(inputs: StudyInputs) -> tuple[float, float]:
    """From a cap that allows no charging to one that never binds."""
    base_load_kw = inputs.base_load_kw(QUARTER_S)
    rating_kw = sum(connector.max_kw for connector in inputs.site.connectors.values())
    high_kw = min(float(base_load_kw.max()) + rating_kw, inputs.site.site.import_limit_kw)
    return min(max(float(base_load_kw.min()), 0.0), high_kw), high_kw


def _wanted_kwh(site: Site, session: SessionRow, knows: Knows) -> float:
    """What it gains under no cap at all, which depends on what the controller takes it to need."""
    told, vehicle = plug_in(site, session, knows, QUARTER_S), site.fleet.get(session.vehicle or "")
    if vehicle is None or not told.reports_soc:
        return session.need_kwh(site)
    group, soc, target_soc = vehicle.group, told.battery.soc, told.needs.target_soc
    if target_soc is None and told.needs.energy_kwh is not None:
        target_soc = soc + told.needs.energy_kwh / group.capacity_kwh
    target_soc = group.usual_target_soc if target_soc is None else target_soc
    most_soc = min(group.max_soc, told.battery.stops_at_soc)
    return (min(max(target_soc, group.reserve_soc), most_soc) - soc) * group.capacity_kwh
