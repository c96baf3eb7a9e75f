"""The planner's LP: the power of every session in every step, at the least cost.

docs/optimisation.md gives the equations. Each family of rows has one method here.

1. Power is two variables, charge and discharge, since each has its own losses and wear. An LP
   cannot forbid both at once, so solve.py looks for that and narrows the `DirectionMask`.
2. A cost that rises with power is split into bands, each dearer than the last. The LP fills the
   cheap ones first by itself, so no integers are needed. Wear and demand tiers both work so.
3. A need or an event may be missed at a price, and so may the import limit where the base load
   alone is over it. So a plan always exists.
4. A demand charge costs only what its highest window has above the floor, which is billed anyway.
5. Energy left above a target has a value, or every plan would end by draining the fleet.
6. Discharge earns no credit against a circuit's limit, because the allocator gives none.
7. Rows that cannot bind are left out, since the solver's time grows with them. A battery that only
   charges, short of its taper, has one level, at its departure. One that is full and cannot
   discharge is `resting`, and has no power at all: the interior point method stalls on it.
8. A row that concerns one session is given its place, so that the structured solver can work each
   session by itself.

A cell is one session in one step: see `SessionSteps`. The 1e-7 on some bounds leaves the interior
point solver a little space where two bounds would meet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Bools, Floats, Ints
from optimizer.lp import SLACK, LinearProgram
from optimizer.planner.problem import Scenario
from optimizer.planner.recourse import Recourse
from optimizer.planner.session_steps import SessionSteps

_NEGLIGIBLE_KW = 1e-6  # a power that cannot exceed this gets no variable
_NEGLIGIBLE_KWH = 1e-5  # A judgement: the solvers' tolerance. A battery this near its top is full.
# Import over the limit costs this many shortfalls. A judgement: relieving an overload must outrank
# any need, and a far larger factor would scale the LP badly.
_OVERLOAD_COST_TIMES = 10
# Per kWh, so that a battery with no wear cost does not cycle for nothing, and so that a free
# shortfall does not grow without bound. A judgement: enough to break a tie, and too little to
# outweigh any real price.
_IDLE_BIAS = 1e-5
# Sessions get a class of lengths for so many arrivals a step. Measured: the structured solver gains
# by classes at 90 arrivals, and loses at 10.
_CLASS_ARRIVALS = 15
_SHORT_STEP_H = 0.26  # a quarter hour, and a little for rounding


class DirectionMask(NamedTuple):
    """By cell: whether it may charge or discharge, and the lowest level that it may reach."""

    charge: Bools
    discharge: Bools
    lowest_kwh: Floats


class PowerVariables(NamedTuple):
    """Variables of mean power in one direction. A cell has one for each wear band."""

    cells: Ints
    variables: Ints

    def into(self, lp: LinearProgram, row_of_cell: Ints, factor_of_cell: ArrayLike) -> None:
        """Add each variable, times its cell's factor, to its cell's row."""
        factors = np.asarray(factor_of_cell)
        lp.add(
            row_of_cell[self.cells],
            self.variables,
            factors[self.cells] if factors.ndim else factors,
        )

    def kw(self, x: Floats, count: int) -> Floats:
        return np.bincount(self.cells, x[self.variables], count).astype(float)


class ChargingModel:
    """Builds the LP of a charging problem, and knows which of its variables are the powers."""

    def __init__(self, cells: SessionSteps, mask: DirectionMask) -> None:
        self.lp = LinearProgram()
        self._cells = cells
        self._problem = cells.problem
        self._places = _places(cells)
        self._gain = cells["efficiency"] * cells.hours
        self._loss = cells.hours / cells["efficiency"]
        # What a kWh costs from this cell until the departure. Discharging it saves as much.
        hourly_cost = cells["holding_cost"] - cells["early_charge_reward"]
        self._stored_cost = hourly_cost * cells.hours_left
        self._stored_cost -= cells["surplus_value"]
        discharge_kw = cells["max_discharge_kw"] * cells.may_discharge * mask.discharge
        discharges = cells.by_session(discharge_kw > _NEGLIGIBLE_KW) > 0
        chargeable_kwh = self._chargeable_kwh(discharges)
        resting = ~discharges & (chargeable_kwh < _NEGLIGIBLE_KWH)
        self.charge = self._charging(mask.charge & ~resting[cells.session])
        self.discharge = self._discharging(discharge_kw)
        stored = self._batteries(mask.lowest_kwh, chargeable_kwh, discharges, resting)
        self._imports, self._exports = self._meter()
        for scenario, changes in zip(self._problem.outcomes, self._recourse(stored), strict=True):
            self._demand_charges(scenario, changes)
            self._event_limits(scenario, changes)
        self._circuits()

    def _power_variables(self, high_kw: Floats, cost: Floats) -> PowerVariables:
        used = np.flatnonzero(high_kw > _NEGLIGIBLE_KW)
        return PowerVariables(
            used, self.lp.variables(len(used), cost=cost[used], high=high_kw[used])
        )

    def _charging(self, allowed: Bools) -> PowerVariables:
        cells = self._cells
        most_kw = cells["max_kw"] * cells.present * allowed
        cost = self._stored_cost + cells["last_minute_cost"] * cells.last_minute + _IDLE_BIAS
        cost += cells.lateness_cost() / cells["efficiency"]
        bands = [
            self._power_variables(
                most_kw * band[cells.session, 0], self._gain * (cost + band[cells.session, 1])
            )
            for band in cells.wear_bands.transpose(1, 0, 2)
        ]
        return PowerVariables(*(np.concatenate(part) for part in zip(*bands, strict=True)))

    def _discharging(self, most_kw: Floats) -> PowerVariables:
        cells = self._cells
        cost = self._loss * (cells["discharge_wear"] - self._stored_cost + _IDLE_BIAS)
        return self._power_variables(most_kw, cost)

    def _chargeable_kwh(self, discharges: Bools) -> Floats:
        """By session, the most that is worth gaining."""
        sessions = self._cells.of_session
        chargeable_kwh = sessions["chargeable_kwh"].clip(0)
        if self._pays_to_overfill():
            return np.asarray(chargeable_kwh)
        wants_kwh = np.maximum(sessions["need_kwh"], sessions["knee_kwh"]).clip(0)
        return np.where(discharges, chargeable_kwh, np.minimum(chargeable_kwh, wants_kwh))

    def _batteries(
        self, lowest_kwh: Floats, chargeable_kwh: Floats, discharges: Bools, resting: Bools
    ) -> Ints:
        """Energy balances. Only the `marked` cells get a variable for the level (rule 7).

        Returns that variable by cell, for the sessions that may discharge, and else -1.
        """
        cells, lp, sessions = self._cells, self.lp, self._cells.of_session
        tapers = (chargeable_kwh > sessions["knee_kwh"] + 1e-9) & (
            sessions["full_kwh"] > sessions["knee_kwh"]
        )
        tapers &= ~resting
        marked = np.flatnonzero(
            (discharges | tapers)[cells.session] | cells.is_last | (cells.risk_cost > 0)
        )
        owner = cells.session[marked]
        low_kwh = np.where(discharges[owner], lowest_kwh[marked], -1.0)
        slack_kwh = np.where(cells.by_session(cells.risk_cost) > 0, SLACK, 1e-7)
        slack_kwh[resting] = np.inf  # its level stays at zero without a bound
        levels = lp.variables(len(marked), low=low_kwh, high=(chargeable_kwh + slack_kwh)[owner])
        rows = lp.equal(np.zeros(len(marked)), places=self._places[marked])
        lp.add(rows, levels)
        follows = np.flatnonzero(owner[1:] == owner[:-1])
        lp.add(rows[follows + 1], levels[follows], -1.0)
        next_mark = np.searchsorted(marked, np.arange(len(cells)))
        self.charge.into(lp, rows[next_mark], -self._gain)
        self.discharge.into(lp, rows[next_mark], self._loss)
        self._taper(tapers[cells.session], levels[next_mark])
        self._targets(levels[next_mark[cells.is_last]], cells.session[cells.is_last])
        self._early_departures(levels[next_mark])
        return np.where(discharges[cells.session], levels[next_mark], -1)

    def _pays_to_overfill(self) -> bool:
        """Whether passing a target can pay: for solar, an event's floor or a negative price."""
        problem, sessions = self._problem, self._cells.of_session
        solar = problem.base_load_kw.min(initial=0) < 0 and sessions["surplus_value"].any()
        floors = any(not limit.is_ceiling for limit in problem.event_limits)
        return bool(solar or floors or min(problem.buy.min(), problem.sell.min()) < 0)

    def _taper(self, tapering: Bools, level_of_cell: Ints) -> None:
        """Power lies under the line from full power at the knee to none when full."""
        cells, lp = self._cells, self.lp
        chosen = np.flatnonzero(tapering)
        full_kwh = cells["full_kwh"][chosen]
        slope = (cells["max_kw"] * cells.present)[chosen] / (full_kwh - cells["knee_kwh"][chosen])
        row_of_cell = np.full(len(cells), -1)
        row_of_cell[chosen] = lp.at_most(
            slope * full_kwh.clip(0) + 1e-7, places=self._places[chosen]
        )
        lp.add(row_of_cell[chosen], level_of_cell[chosen], slope)
        # A short step holds one power to its end. Over a long one, the level half way will do.
        factor = np.ones(len(cells))
        factor[chosen] -= slope * np.where(cells.hours > _SHORT_STEP_H, self._gain / 2, 0)[chosen]
        self.charge.into(lp, row_of_cell, factor)

    def _targets(self, final_levels: Ints, owners: Ints) -> None:
        sessions, lp = self._cells.of_session, self.lp
        # Every kWh earns the surplus value, so a missing one gives that back.
        cost = (self._cells.final_cost() - sessions["surplus_value"])[owners]
        short = self.lp.variables(len(owners), cost=cost.clip(_IDLE_BIAS))
        rows = lp.at_most(-sessions["need_kwh"][owners], places=self._places[self._cells.is_last])
        lp.add(rows, final_levels, -1.0)
        lp.add(rows, short, -1.0)
        optional = np.flatnonzero(sessions["optional_kwh"][owners] > 0)
        value = (sessions["optional_value"] - sessions["surplus_value"])[owners[optional]].clip(0)
        most_kwh = sessions["optional_kwh"][owners[optional]]
        lp.add(rows[optional], self.lp.variables(len(optional), cost=value, high=most_kwh), -1.0)

    def _early_departures(self, level_of_cell: Ints) -> None:
        """What is missing when it may leave costs a shortfall, times the odds of that."""
        cells, lp = self._cells, self.lp
        risky = np.flatnonzero(cells.risk_cost > 0)
        short = lp.variables(len(risky), cost=cells.risk_cost[risky])
        terms = [(level_of_cell[risky], -1.0), (short, -1.0)]
        lp.at_most(-cells["need_kwh"][risky], terms, places=self._places[risky])

    def _meter(self) -> tuple[PowerVariables, PowerVariables]:
        problem, lp, hours = self._problem, self.lp, self._problem.hours
        steps = np.arange(len(hours))
        rows = lp.equal(-problem.base_load_kw)
        self.charge.into(lp, rows[self._cells.step], 1.0)
        self.discharge.into(lp, rows[self._cells.step], -1.0)
        within = self._power_variables(
            np.full(len(steps), problem.import_limit_kw), problem.buy * hours
        )
        overload_cost = _OVERLOAD_COST_TIMES * max(problem.counted_shortfall_cost, 1.0)
        over = self._power_variables(
            problem.base_load_kw - problem.import_limit_kw, (problem.buy + overload_cost) * hours
        )
        imports = PowerVariables(*(np.concatenate(part) for part in zip(within, over, strict=True)))
        # Were export to earn more than import costs, the program would do both at once.
        sell = np.minimum(problem.sell, problem.buy - _IDLE_BIAS)
        exports = self._power_variables(
            np.maximum(problem.export_limit_kw, -problem.base_load_kw), -sell * hours
        )
        imports.into(lp, rows, -1.0)
        exports.into(lp, rows, 1.0)
        return imports, exports

    def _recourse(self, stored: Ints) -> Sequence[Ints]:
        """By scenario and step, the variable for the change in the fleet's power; -1 for none."""
        problem, lp = self._problem, self.lp
        wrong = np.flatnonzero(np.any([s.error_kw > 0 for s in problem.outcomes], axis=0))
        if not len(wrong):
            return [np.full(len(problem.hours), -1)] * len(problem.outcomes)
        count = int(wrong[-1]) + 1
        most_discharge_kw = self._cells.by_step(self._cells["max_discharge_kw"])[:count]
        fleet_kw = lp.variables(count, low=-most_discharge_kw - 1)
        row_of_step = np.full(len(problem.hours), -1)
        row_of_step[:count] = lp.equal(-problem.base_load_kw[:count], [(fleet_kw, 1.0)])
        self._imports.into(lp, row_of_step, -1.0)
        self._exports.into(lp, row_of_step, 1.0)
        return Recourse(lp, self._cells, stored, fleet_kw).changes

    def _demand_charges(self, scenario: Scenario, changes: Ints) -> None:
        lp, billed = self.lp, []
        # A change may shed its slack for nothing. Were that not added back, each plan would pass
        # the billed peak by so much, and the next would start from there.
        extra_kw = scenario.error_kw - scenario.unbilled_kw + SLACK * (changes >= 0)
        for peak in self._problem.peaks:
            widths_kw, rates = np.array(peak.tiers, dtype=float).T
            above = self.lp.variables(len(rates), cost=scenario.odds * rates, high=widths_kw)
            billed.append(above)
            rows = lp.at_most(peak.floor_kw - peak.means_kw(extra_kw))
            lp.add(np.repeat(rows, len(above)), np.tile(above, len(rows)), -1.0)
            for variable_of_step in (*self._by_step(self._imports), changes):
                variables = variable_of_step[peak.steps]
                lp.add(np.where(variables < 0, -1, rows[peak.rows]), variables, peak.shares)
            for index, share in peak.ratchets:
                earlier_floor_kw = self._problem.peaks[index].floor_kw
                row = lp.at_most(np.array([peak.floor_kw - share * earlier_floor_kw]))
                lp.add(np.repeat(row, len(above)), above, -1.0)
                lp.add(np.repeat(row, len(billed[index])), billed[index], share)

    def _by_step(self, power: PowerVariables) -> Ints:
        """The import within the limit and that over it, as two rows of variables; -1 for none."""
        count = len(self._problem.base_load_kw)
        table = np.full((2, count), -1)
        table[(np.arange(len(power.cells)) >= count).astype(int), power.cells] = power.variables
        return table

    def _event_limits(self, scenario: Scenario, changes: Ints) -> None:
        problem, lp = self._problem, self.lp
        for steps, kw, is_ceiling, miss_cost, on_fleet, _ in problem.event_limits:
            if miss_cost <= 0:  # it binds nothing, and the miss would have no bound
                continue
            sign = 1.0 if is_ceiling else -1.0
            row_of_step = np.full(len(problem.base_load_kw), -1)
            # A scenario may make a limit harder to keep. The forecast itself must keep it too.
            hedged = is_ceiling and not on_fleet
            row_of_step[steps] = lp.at_most(sign * kw - scenario.error_kw[steps].clip(0) * hedged)
            if hedged:
                lp.add(np.where(changes < 0, -1, row_of_step), changes)
            self._imports.into(lp, row_of_step, sign)
            self._exports.into(lp, row_of_step, -sign)
            cost = scenario.odds * miss_cost * problem.hours[steps]
            missed = self.lp.variables(len(steps), cost=cost)
            lp.add(row_of_step[steps], missed, -1.0)

    def _circuits(self) -> None:
        """Only the steps in which a circuit could be overloaded get a row."""
        cells, lp, circuits = self._cells, self.lp, self._problem.circuits
        if not circuits:
            return
        wiring, steps = _Wiring(cells), len(self._problem.base_load_kw)
        ways = (
            (self.charge, "max_kw", [circuit.charge_kw for circuit in circuits]),
            (self.discharge, "max_discharge_kw", [circuit.discharge_kw for circuit in circuits]),
        )
        for power, rating, limits_kw in ways:
            headroom_kw = np.concatenate(limits_kw).clip(0)  # by circuit, and then by step
            cell, circuit, weights = wiring.of(np.arange(len(cells)))
            rated_kw = weights * cells[rating][cell]
            most_kw = np.bincount(circuit * steps + cells.step[cell], rated_kw, len(headroom_kw))
            tight = np.flatnonzero(most_kw > headroom_kw)
            rows = np.full(len(headroom_kw), -1)
            rows[tight] = lp.at_most(headroom_kw[tight] + 1e-7)
            own, circuit, weights = wiring.of(power.cells)
            step = cells.step[power.cells[own]]
            lp.add(rows[circuit * steps + step], power.variables[own], weights)


class _Wiring:
    """Which circuits each cell is on. With a cabinet for each two sessions, most are on few."""

    def __init__(self, cells: SessionSteps) -> None:
        weights = np.array([circuit.weights for circuit in cells.problem.circuits]).T
        sessions, self._circuits = np.nonzero(weights)
        self._weights = weights[sessions, self._circuits]
        counts = np.bincount(sessions, minlength=len(weights))
        self._counts, self._ends = counts[cells.session], np.cumsum(counts)[cells.session]

    def of(self, cells: Ints) -> tuple[Ints, Ints, Floats]:
        """For each of those on each of its circuits: its index, the circuit and the weight."""
        counts = self._counts[cells]
        indices = np.repeat(np.arange(len(cells)), counts)
        links = np.arange(len(indices)) + (self._ends[cells] - np.cumsum(counts))[indices]
        return indices, self._circuits[links], self._weights[links]


def _places(cells: SessionSteps) -> Ints:
    """By cell, the place of its rows. Like circuits, lengths and steps make neighbours."""
    on_circuits = [circuit.weights != 0 for circuit in cells.problem.circuits]
    arrivals = len(cells.counts) / len(cells.problem.buy) / (1 + len(on_circuits))
    lengths = cells.counts * (arrivals // _CLASS_ARRIVALS) // (cells.counts.max(initial=0) + 1)
    order = np.lexsort((cells.counts, cells.first_steps, lengths, *on_circuits))
    begins = np.empty_like(cells.begins)
    begins[order] = np.cumsum(cells.counts[order]) - cells.counts[order]
    return np.asarray(begins[cells.session] + cells.place)
