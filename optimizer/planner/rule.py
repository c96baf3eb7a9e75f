"""The plan of last resort, with no solver: charge at once, least slack first, within the limits."""

import numpy as np

from optimizer.arrays import Floats
from optimizer.planner.cells import Cells


def plain_rule(cells: Cells) -> Floats:
    """Mean power by cell."""
    problem, kw = cells.problem, np.zeros(len(cells))
    rooms_kw = [problem.import_limit_kw - problem.base_kw]
    rooms_kw += [feeder.charge_kw.copy() for feeder in problem.feeders]

    def slack_s(index: int) -> float:
        visit = problem.visits[index]
        return visit.departure - visit.arrival - 3600 * visit.need_kwh / max(visit.max_kw, 1e-9)

    for index in sorted(range(len(problem.visits)), key=slack_s):
        visit, level_kwh = problem.visits[index], 0.0
        weights = [1.0, *(feeder.weights[index] for feeder in problem.feeders)]
        for cell in range(cells.begins[index], cells.begins[index] + cells.counts[index]):
            step, gain = cells.step[cell], visit.efficiency * cells.hours[cell]
            rated_kw = visit.max_kw * cells.present[cell]
            limits_kw = [rated_kw, (min(visit.need_kwh, visit.room_kwh) - level_kwh) / gain]
            limits_kw += [room[step] / w for room, w in zip(rooms_kw, weights, strict=True) if w]
            if visit.knee_kwh < visit.full_kwh:
                slope = rated_kw / (visit.full_kwh - visit.knee_kwh)
                limits_kw.append(slope * (visit.full_kwh - level_kwh) / (1 + slope * gain))
            kw[cell] = max(0.0, min(limits_kw))
            level_kwh += kw[cell] * gain
            for room, weight in zip(rooms_kw, weights, strict=True):
                room[step] -= weight * kw[cell]
    return kw
