"""The day plan's rows for chargers that fit only some kinds of vehicle.

Kinds that fit the same pools form a group. What a group draws is divided among its pools, and no
pool gives more than its rating. That is exact however the plugs overlap, where a limit for each
kind alone would let two kinds count on the same charger.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Bools, Floats, Ints
from optimizer.dispatch.model import DispatchProblem
from optimizer.dispatch.needs import charger_kw, idle_vehicles
from optimizer.lp import LinearProgram


class _Limit(NamedTuple):
    """By slot, on a sum of powers."""

    variables: list[Ints]
    most_kw: Floats

    def reached(self, x: Floats) -> Bools:
        return np.asarray(sum(x[each] for each in self.variables) >= self.most_kw - 1e-3)


class PlugShares:
    """Adds the rows to an LP. Where every plug fits every vehicle, there are none."""

    def __init__(
        self, lp: LinearProgram, problem: DispatchProblem, charges: Mapping[str, Ints], use: float
    ) -> None:
        """`charges` is each kind's power by slot, and `use` the share of a rating to count on."""
        self._slots = slots = len(problem.profile)
        self._groups: dict[str, tuple[tuple[int, ...], _Limit]] = {}
        drawn: dict[int, list[Ints]] = defaultdict(list)
        for fitting, kinds in problem.plug_groups.items() if problem.plugs_differ else ():
            parts = [lp.variables(slots) for _ in fitting]
            own = [charges[kind] for kind in kinds]
            lp.equal(np.zeros(slots), [(v, 1.0) for v in own] + [(v, -1.0) for v in parts])
            for p, part in zip(fitting, parts, strict=True):
                drawn[p].append(part)
            idle = np.sum([idle_vehicles(problem, kind) for kind in kinds], axis=0)
            limit = _limit(lp, own, use * charger_kw([problem.pools[p] for p in fitting], idle))
            self._groups |= dict.fromkeys(kinds, (fitting, limit))
        crowd = np.full(slots, float(len(problem.vehicles)))
        self._pools = {
            p: _limit(lp, parts, use * charger_kw([problem.pools[p]], crowd))
            for p, parts in drawn.items()
        }

    def used_up(self, kind: str, x: Floats) -> Bools:
        """By slot, whether in that solution the chargers that fit the kind have no more to give."""
        if kind not in self._groups:
            return np.zeros(self._slots, dtype=bool)
        fitting, limit = self._groups[kind]
        return np.asarray(
            limit.reached(x) | np.all([self._pools[p].reached(x) for p in fitting], 0)
        )


def _limit(lp: LinearProgram, variables: list[Ints], most_kw: Floats) -> _Limit:
    lp.at_most(most_kw, [(each, 1.0) for each in variables])
    return _Limit(variables, most_kw)
