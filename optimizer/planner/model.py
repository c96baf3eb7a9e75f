"""The linear program: one function for each family of variables and constraints."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Bools, Floats, Ints
from optimizer.planner.cells import Cells
from optimizer.planner.program import Program, Rows

_NEGLIGIBLE_KW = 1e-6
_OVERLOAD_COST_TIMES = 10  # a hard limit that the building breaks outranks any shortfall
_IDLE_BIAS = 1e-5  # per kWh, so that a battery with no wear cost does not cycle for nothing


class Permits(NamedTuple):
    """By cell. A linear program cannot choose a direction, so that is chosen around it."""

    charge: Bools
    discharge: Bools
    lowest_kwh: Floats


class Flow(NamedTuple):
    """Variables of mean power in one direction. A cell has one for each wear band."""

    cells: Ints
    variables: Ints

    def into(self, rows: Rows, row_of_cell: Ints, factor_of_cell: ArrayLike) -> None:
        factors = np.asarray(factor_of_cell)
        rows.add(
            row_of_cell[self.cells],
            self.variables,
            factors[self.cells] if factors.ndim else factors,
        )

    def kw(self, x: Floats, count: int) -> Floats:
        return np.bincount(self.cells, x[self.variables], count).astype(float)


class Model:
    def __init__(self, cells: Cells, permits: Permits) -> None:
        self.program = Program()
        self._cells = cells
        self._problem = cells.problem
        self._gain = cells["efficiency"] * cells.hours
        self._loss = cells.hours / cells["efficiency"]
        # Cost that depends only on when energy enters the battery, and returns when it leaves.
        self._stored_cost = (cells["holding_cost"] - cells["hurry"]) * cells.hours_left
        self._stored_cost -= cells["surplus_value"]
        self.charge = self._charging(permits.charge)
        self.discharge = self._discharging(permits.discharge)
        self._batteries(permits.lowest_kwh)
        self._imports, self._exports = self._meter()
        self._demand_charges()
        self._commitments()
        self._feeders()

    def _flow(self, high_kw: Floats, cost: Floats) -> Flow:
        used = np.flatnonzero(high_kw > _NEGLIGIBLE_KW)
        return Flow(used, self.program.variables(len(used), cost=cost[used], high=high_kw[used]))

    def _charging(self, allowed: Bools) -> Flow:
        cells = self._cells
        most_kw = cells["max_kw"] * cells.present * allowed
        cost = self._stored_cost + cells["last_minute_cost"] * cells.last_minute + _IDLE_BIAS
        bands = [
            self._flow(most_kw * band[cells.visit, 0], self._gain * (cost + band[cells.visit, 1]))
            for band in cells.wear_bands.transpose(1, 0, 2)
        ]
        return Flow(*(np.concatenate(part) for part in zip(*bands, strict=True)))

    def _discharging(self, allowed: Bools) -> Flow:
        cells = self._cells
        cost = self._loss * (cells["discharge_wear"] - self._stored_cost + _IDLE_BIAS)
        return self._flow(cells["max_discharge_kw"] * cells.may_give * allowed, cost)

    def _batteries(self, lowest_kwh: Floats) -> None:
        """A battery that only charges, short of its taper, needs a level at departure alone."""
        cells, equal, visits = self._cells, self.program.equal, self._cells.of_visit
        gives = np.bincount(cells.visit[self.discharge.cells], minlength=len(cells.counts)) > 0
        room_kwh = np.maximum(visits["room_kwh"], 0)
        wants_kwh = np.maximum(visits["need_kwh"], visits["knee_kwh"]).clip(0)
        if not self._pays_to_overfill():
            room_kwh = np.where(gives, room_kwh, np.minimum(room_kwh, wants_kwh))
        tapers = (room_kwh > visits["knee_kwh"] + 1e-9) & (visits["full_kwh"] > visits["knee_kwh"])
        marked = np.flatnonzero((gives | tapers)[cells.visit] | cells.is_last)
        owner = cells.visit[marked]
        low_kwh = np.where(gives[owner], lowest_kwh[marked], -1.0)
        levels = self.program.variables(len(marked), low=low_kwh, high=room_kwh[owner] + 1e-7)
        rows = equal.new(np.zeros(len(marked)))
        equal.add(rows, levels)
        follows = np.flatnonzero(owner[1:] == owner[:-1])
        equal.add(rows[follows + 1], levels[follows], -1.0)
        next_mark = np.searchsorted(marked, np.arange(len(cells)))
        self.charge.into(equal, rows[next_mark], -self._gain)
        self.discharge.into(equal, rows[next_mark], self._loss)
        self._taper(tapers[cells.visit], levels[next_mark])
        self._targets(levels[next_mark[cells.is_last]], cells.visit[cells.is_last])

    def _pays_to_overfill(self) -> bool:
        problem, visits = self._problem, self._cells.of_visit
        solar = problem.base_kw.min(initial=0) < 0 and visits["surplus_value"].any()
        floors = any(not commitment.is_ceiling for commitment in problem.commitments)
        return bool(solar or floors or min(problem.buy.min(), problem.sell.min()) < 0)

    def _taper(self, tapering: Bools, level_of_cell: Ints) -> None:
        """Power lies under the line from full power at the knee to none when full."""
        cells, at_most = self._cells, self.program.at_most
        chosen = np.flatnonzero(tapering)
        full_kwh = cells["full_kwh"][chosen]
        slope = (cells["max_kw"] * cells.present)[chosen] / (full_kwh - cells["knee_kwh"][chosen])
        row_of_cell = np.full(len(cells), -1)
        row_of_cell[chosen] = at_most.new(slope * full_kwh.clip(0) + 1e-7)
        at_most.add(row_of_cell[chosen], level_of_cell[chosen], slope)
        # A short step holds one power to its end. Over a long one, the level half way will do.
        factor = np.ones(len(cells))
        factor[chosen] -= slope * np.where(cells.hours > 0.26, self._gain / 2, 0)[chosen]
        self.charge.into(at_most, row_of_cell, factor)

    def _targets(self, final_levels: Ints, owners: Ints) -> None:
        visits, at_most = self._cells.of_visit, self.program.at_most
        # Every kWh earns the surplus value, so a missing one gives that back.
        cost = self._problem.shortfall_cost_per_kwh - visits["surplus_value"][owners]
        short = self.program.variables(len(owners), cost=cost.clip(0))
        rows = at_most.new(-visits["need_kwh"][owners])
        at_most.add(rows, final_levels, -1.0)
        at_most.add(rows, short, -1.0)
        wishing = np.flatnonzero(visits["optional_kwh"][owners] > 0)
        value = (visits["optional_value"] - visits["surplus_value"])[owners[wishing]].clip(0)
        most_kwh = visits["optional_kwh"][owners[wishing]]
        at_most.add(
            rows[wishing], self.program.variables(len(wishing), cost=value, high=most_kwh), -1.0
        )

    def _meter(self) -> tuple[Flow, Flow]:
        problem, equal, hours = self._problem, self.program.equal, self._problem.hours
        steps = np.arange(len(hours))
        rows = equal.new(-problem.base_kw)
        self.charge.into(equal, rows[self._cells.step], 1.0)
        self.discharge.into(equal, rows[self._cells.step], -1.0)
        within = self._flow(np.full(len(steps), problem.import_limit_kw), problem.buy * hours)
        overload_cost = _OVERLOAD_COST_TIMES * max(problem.shortfall_cost_per_kwh, 1.0)
        over = self._flow(
            problem.base_kw - problem.import_limit_kw, (problem.buy + overload_cost) * hours
        )
        imports = Flow(*(np.concatenate(part) for part in zip(within, over, strict=True)))
        # Were export to earn more than import costs, the program would do both at once.
        sell = np.minimum(problem.sell, problem.buy - _IDLE_BIAS)
        exports = self._flow(np.maximum(problem.export_limit_kw, -problem.base_kw), -sell * hours)
        imports.into(equal, rows, -1.0)
        exports.into(equal, rows, 1.0)
        return imports, exports

    def _demand_charges(self) -> None:
        at_most, billed = self.program.at_most, []
        for peak in self._problem.peaks:
            widths_kw, rates = np.array(peak.tiers, dtype=float).T
            above = self.program.variables(len(rates), cost=rates, high=widths_kw)
            billed.append(above)
            rows = at_most.new(peak.floor_kw - peak.offsets_kw)
            at_most.add(np.repeat(rows, len(above)), np.tile(above, len(rows)), -1.0)
            for variable_of_step in self._by_step(self._imports):
                variables = variable_of_step[peak.steps]
                at_most.add(np.where(variables < 0, -1, rows[peak.rows]), variables, peak.shares)
            for index, share in peak.ratchets:
                earlier_floor_kw = self._problem.peaks[index].floor_kw
                row = at_most.new(np.array([peak.floor_kw - share * earlier_floor_kw]))
                at_most.add(np.repeat(row, len(above)), above, -1.0)
                at_most.add(np.repeat(row, len(billed[index])), billed[index], share)

    def _by_step(self, flow: Flow) -> Ints:
        """The import within the limit and that over it, as two rows of variables; -1 for none."""
        count = len(self._problem.base_kw)
        table = np.full((2, count), -1)
        table[(np.arange(len(flow.cells)) >= count).astype(int), flow.cells] = flow.variables
        return table

    def _commitments(self) -> None:
        problem, at_most = self._problem, self.program.at_most
        for steps, kw, is_ceiling, miss_cost in problem.commitments:
            sign = 1.0 if is_ceiling else -1.0
            row_of_step = np.full(len(problem.base_kw), -1)
            row_of_step[steps] = at_most.new(sign * kw)
            self._imports.into(at_most, row_of_step, sign)
            self._exports.into(at_most, row_of_step, -sign)
            missed = self.program.variables(len(steps), cost=miss_cost * problem.hours[steps])
            at_most.add(row_of_step[steps], missed, -1.0)

    def _feeders(self) -> None:
        """Only the steps in which a feeder could be overloaded get a row."""
        cells, at_most = self._cells, self.program.at_most
        for feeder in self._problem.feeders:
            weights = feeder.weights[cells.visit]
            ways = (
                (self.charge, cells["max_kw"], feeder.charge_kw),
                (self.discharge, cells["max_discharge_kw"], feeder.discharge_kw),
            )
            for flow, rated_kw, limit_kw in ways:
                room_kw = limit_kw.clip(0)
                tight = np.flatnonzero(cells.by_step(weights * rated_kw) > room_kw)
                row_of_step = np.full(len(room_kw), -1)
                row_of_step[tight] = at_most.new(room_kw[tight] + 1e-7)
                flow.into(at_most, np.where(weights > 0, row_of_step[cells.step], -1), weights)
