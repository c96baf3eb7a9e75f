"""A problem's sessions as arrays, with one cell for each step of each session."""

import numpy as np

from optimizer.arrays import Bools, Floats, Ints
from optimizer.planner.problem import ChargingProblem, Plan, PlanSession

# A judgement: the end of a stay in which a fault could no longer be made good. It is also the
# plan's shortest regular step.
_LAST_MINUTE_S = 900
# A judgement: both are above the solver's error, and below what a meter shows.
_PRESSED_WITHIN_KW, _LEAST_SHORTFALL_KWH = 0.01, 1e-4
_NUMBERS = [name for name in PlanSession._fields if name not in ("charge_wear", "early_departures")]


class SessionSteps:
    """A problem's sessions as flat arrays, from which the LP is built and a plan is costed.

    A cell is one session in one step. `first_steps`, `counts` and `begins` (its first cell) are by
    session, and the other arrays by cell. `present`, `may_discharge` and `last_minute` are shares
    of the cell's time.
    """

    def __init__(self, problem: ChargingProblem) -> None:
        self.problem = problem
        sessions, edges = problem.sessions, problem.edges
        columns = dict(zip(PlanSession._fields, zip(*sessions, strict=True), strict=False))
        self.of_session = {name: np.array(columns.get(name, ()), dtype=float) for name in _NUMBERS}
        arrival = np.clip(self.of_session["arrival"], edges[0], edges[-1])
        departure = np.clip(self.of_session["departure"], arrival, edges[-1])
        self.first_steps: Ints = np.searchsorted(edges, arrival, side="right") - 1
        ends = np.searchsorted(edges, departure, side="left")
        self.counts: Ints = np.where(departure > arrival, ends - self.first_steps, 0)
        self.begins: Ints = np.cumsum(self.counts) - self.counts
        self.session: Ints = np.repeat(np.arange(len(sessions)), self.counts)
        self.place: Ints = np.arange(len(self.session)) - self.begins[self.session]
        self.step: Ints = self.first_steps[self.session] + self.place
        self.is_last: Bools = self.place == self.counts[self.session] - 1
        self.hours: Floats = problem.hours[self.step]
        start = np.maximum(edges[self.step], arrival[self.session])
        end = np.minimum(edges[self.step + 1], departure[self.session])
        length_s = self.hours * 3600
        self.present: Floats = (end - start) / length_s
        self.may_discharge: Floats = (
            np.clip(np.minimum(end, self["discharge_ends"]) - start, 0, None) / length_s
        )
        self.hours_left: Floats = (departure[self.session] - (start + end) / 2) / 3600
        late_s = end - np.maximum(start, self["departure"] - _LAST_MINUTE_S)
        self.last_minute: Floats = np.clip(late_s, 0, None) / (end - start)
        bands = max((len(session.charge_wear) for session in sessions), default=1)
        padded = [s.charge_wear + ((0.0, 0.0),) * (bands - len(s.charge_wear)) for s in sessions]
        self.wear_bands: Floats = np.array(padded, dtype=float).reshape(len(sessions), bands, 2)
        self.risk_cost: Floats = self._risk_cost()
        """What each kWh of the need costs that is still missing at the end of this cell."""

    def _risk_cost(self) -> Floats:
        """An early departure counts at the nearest end of a step, by its odds.

        The recurrence goes to the likely one. On rarer departures, it would make a new depot pay
        for a month of not knowing its habits.
        """
        problem, loss, rows = self.problem, self.problem.loss_per_kwh, []
        for index, session in enumerate(problem.sessions):
            before = 0.0
            for time, odds in session.early_departures if self.counts[index] else ():
                is_likely = before < problem.likely_from <= before + odds
                rows.append((index, time, loss * (odds + (problem.recurrence - 1) * is_likely)))
                before += odds
        if not rows:
            return np.zeros(len(self))
        indices, times, costs = np.array(rows).T
        owners = indices.astype(int)
        steps = np.searchsorted((problem.edges[:-1] + problem.edges[1:]) / 2, times) - 1
        places = (steps - self.first_steps[owners]).clip(0, self.counts[owners] - 1)
        by_cell = np.bincount(self.begins[owners] + places, costs, len(self))
        return np.where(self.is_last, 0.0, by_cell)

    def lateness_cost(self) -> Floats:
        """Per kWh drawn after `ready_by`: whatever it saves on the dearest price before that."""
        buy, late = self.problem.buy[self.step], self.problem.edges[self.step] >= self["ready_by"]
        dearest = np.full(len(self.counts), -np.inf)
        np.maximum.at(dearest, self.session[~late], buy[~late])
        return np.where(late, (dearest[self.session] - buy).clip(0), 0.0)

    def final_cost(self) -> Floats:
        """By session, what the risks leave of the cost of a kWh missing at the departure."""
        left = self.problem.counted_shortfall_cost - self.by_session(self.risk_cost)
        return np.asarray(left.clip(0))

    @property
    def most_at_once(self) -> int:
        """Of sessions that are plugged in."""
        return int(np.bincount(self.step).max(initial=0))

    def __len__(self) -> int:
        return len(self.session)

    def __getitem__(self, name: str) -> Floats:
        """That field of `PlanSession`, by cell."""
        return self.of_session[name][self.session]

    def by_session(self, amounts: Floats | Bools) -> Floats:
        return np.bincount(self.session, amounts, len(self.counts)).astype(float)

    def by_step(self, amounts: Floats) -> Floats:
        return np.bincount(self.step, amounts, len(self.problem.base_load_kw)).astype(float)

    def gains_kwh(self, kw: Floats) -> Floats:
        return np.where(kw > 0, kw * self["efficiency"], kw / self["efficiency"]) * self.hours

    def levels_kwh(self, kw: Floats) -> Floats:
        """What each session has gained by the end of each of its cells."""
        running = np.cumsum(self.gains_kwh(kw))
        return np.asarray(running - np.r_[0.0, running][self.begins[self.session]])

    def plan(self, kw: Floats, *, solved: bool = True) -> Plan:
        """The plan with that power in each cell, costed."""
        problem = self.problem
        fleet_kw = self.by_step(kw)
        site_kw = problem.base_load_kw + fleet_kw
        excess_kwh = self.by_session(self.gains_kwh(kw)) - self.of_session["need_kwh"]
        forgone_kwh = np.clip(-excess_kwh, 0.0, self.of_session["optional_kwh"])
        shortfalls_kwh = np.where(
            excess_kwh + forgone_kwh < -_LEAST_SHORTFALL_KWH, -excess_kwh - forgone_kwh, 0.0
        )
        pressed = np.zeros(len(site_kw), dtype=bool)
        peaks_kw, demand_cost = self._peaks(site_kw, pressed)
        energy_cost = problem.hours @ (site_kw * np.where(site_kw > 0, problem.buy, problem.sell))
        left_over = np.maximum(excess_kwh, 0) @ self.of_session["surplus_value"]
        left_over -= forgone_kwh @ self.of_session["optional_value"]
        return Plan(
            edges=problem.edges,
            base_load_kw=problem.base_load_kw,
            fleet_kw=fleet_kw,
            first_steps=self.first_steps,
            powers_kw=[
                kw[begin : begin + count]
                for begin, count in zip(self.begins.tolist(), self.counts.tolist(), strict=True)
            ],
            shortfalls_kwh=shortfalls_kwh,
            peaks_kw=peaks_kw,
            pressed=pressed,
            cost=float(energy_cost + demand_cost - left_over),
            wear=self._wear(kw),
            penalties=float(self.final_cost() @ shortfalls_kwh)
            + float(self.risk_cost @ (self["need_kwh"] - self.levels_kwh(kw)).clip(0))
            + self._misses(site_kw, pressed),
            solved=solved,
            discharge_wear=self._discharge_wear(kw),
        )

    def _peaks(self, site_kw: Floats, pressed: Bools) -> tuple[list[float], float]:
        peaks_kw: list[float] = []
        cost = 0.0
        least_kw = [
            np.maximum(site_kw, 0) + np.minimum(error_kw, 0) - unbilled_kw
            for _, error_kw, unbilled_kw, _ in self.problem.outcomes
        ]
        for peak in self.problem.peaks:
            means_kw = min(map(peak.means_kw, least_kw), key=np.max)
            carried_kw = (share * peaks_kw[index] for index, share in peak.ratchets)
            peaks_kw.append(max(float(means_kw.max(initial=peak.floor_kw)), 0.0, *carried_kw))
            pressed[peak.steps[means_kw[peak.rows] >= peaks_kw[-1] - _PRESSED_WITHIN_KW]] = True
            above_kw = peaks_kw[-1] - peak.floor_kw
            for width_kw, rate in peak.tiers:
                cost += rate * min(above_kw, width_kw)
                above_kw -= min(above_kw, width_kw)
        return peaks_kw, cost

    def _misses(self, site_kw: Floats, pressed: Bools) -> float:
        cost = 0.0
        for steps, kw, is_ceiling, miss_cost, *_ in self.problem.event_limits:
            over_kw = site_kw[steps] - kw if is_ceiling else kw - site_kw[steps]
            cost += miss_cost * float(np.maximum(over_kw, 0) @ self.problem.hours[steps])
            pressed[steps[over_kw > -_PRESSED_WITHIN_KW]] |= is_ceiling
        return cost

    def _discharge_wear(self, kw: Floats) -> float:
        return float(np.maximum(-self.gains_kwh(kw), 0) @ self["discharge_wear"])

    def _wear(self, kw: Floats) -> float:
        wear = self._discharge_wear(kw)
        wear += float((self.gains_kwh(kw) * self.hours_left) @ self["holding_cost"])
        left_kw = np.maximum(kw, 0)
        for band in self.wear_bands.transpose(1, 0, 2):
            band_kw = np.minimum(left_kw, band[self.session, 0] * self["max_kw"] * self.present)
            wear += float((band_kw * self["efficiency"] * self.hours) @ band[self.session, 1])
            left_kw -= band_kw
        return wear
