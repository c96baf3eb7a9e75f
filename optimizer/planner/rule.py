"""The plan of last resort, with no solver: charge at once, least slack first, within the limits."""

import numpy as np

from optimizer.arrays import Floats
from optimizer.planner.session_steps import SessionSteps


def plain_rule(cells: SessionSteps) -> Floats:
    """Mean power by cell."""
    problem, kw = cells.problem, np.zeros(len(cells))
    headrooms_kw = [problem.import_limit_kw - problem.base_load_kw]
    headrooms_kw += [circuit.charge_kw.copy() for circuit in problem.circuits]

    def slack_s(index: int) -> float:
        session = problem.sessions[index]
        stay_s = session.departure - session.arrival
        return stay_s - 3600 * session.need_kwh / max(session.max_kw, 1e-9)

    for index in sorted(range(len(problem.sessions)), key=slack_s):
        session, level_kwh = problem.sessions[index], 0.0
        weights = [1.0, *(circuit.weights[index] for circuit in problem.circuits)]
        for cell in range(cells.begins[index], cells.begins[index] + cells.counts[index]):
            step, gain = cells.step[cell], session.efficiency * cells.hours[cell]
            rated_kw = session.max_kw * cells.present[cell]
            missing_kwh = min(session.need_kwh, session.chargeable_kwh) - level_kwh
            limits_kw = [rated_kw, missing_kwh / gain]
            limits_kw += [
                left_kw[step] / w for left_kw, w in zip(headrooms_kw, weights, strict=True) if w
            ]
            if session.knee_kwh < session.full_kwh:
                slope = rated_kw / (session.full_kwh - session.knee_kwh)
                limits_kw.append(slope * (session.full_kwh - level_kwh) / (1 + slope * gain))
            kw[cell] = max(0.0, min(limits_kw))
            level_kwh += kw[cell] * gain
            for left_kw, weight in zip(headrooms_kw, weights, strict=True):
                left_kw[step] -= weight * kw[cell]
    return kw
