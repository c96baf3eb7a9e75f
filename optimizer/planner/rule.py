"""The plan of last resort, with no solver: charge at once, least slack first, within the limits."""

import numpy as np

from optimizer.arrays import Floats
from optimizer.planner.session_steps import SessionSteps


def plain_rule(cells: SessionSteps) -> Floats:
    """Mean power by cell."""
    problem, kw = cells.problem, np.zeros(len(cells))
    rooms_kw = [problem.import_limit_kw - problem.base_load_kw]
    rooms_kw += [circuit.charge_kw.copy() for circuit in problem.circuits]

    def slack_s(index: int) -> float:
        session = problem.sessions[index]
        return (
            session.departure
            - session.arrival
            - 3600 * session.need_kwh / max(session.max_kw, 1e-9)
        )

    for index in sorted(range(len(problem.sessions)), key=slack_s):
        session, level_kwh = problem.sessions[index], 0.0
        weights = [1.0, *(circuit.weights[index] for circuit in problem.circuits)]
        for cell in range(cells.begins[index], cells.begins[index] + cells.counts[index]):
            step, gain = cells.step[cell], session.efficiency * cells.hours[cell]
            rated_kw = session.max_kw * cells.present[cell]
            limits_kw = [
                rated_kw,
                (min(session.need_kwh, session.chargeable_kwh) - level_kwh) / gain,
            ]
            limits_kw += [room[step] / w for room, w in zip(rooms_kw, weights, strict=True) if w]
            if session.knee_kwh < session.full_kwh:
                slope = rated_kw / (session.full_kwh - session.knee_kwh)
                limits_kw.append(slope * (session.full_kwh - level_kwh) / (1 + slope * gain))
            kw[cell] = max(0.0, min(limits_kw))
            level_kwh += kw[cell] * gain
            for room, weight in zip(rooms_kw, weights, strict=True):
                room[step] -= weight * kw[cell]
    return kw
