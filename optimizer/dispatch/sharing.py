"""The greedy rule's power: what each kind should draw in a slot, and who gets it."""

import numpy as np

from optimizer.arrays import Floats
from optimizer.dispatch.greedy_state import GreedyState


def budget_kwh(state: GreedyState, kind: str) -> float:
    """What the kind should draw from the grid in this slot to keep to its day plan."""
    profile, aggregate, slot = state.problem.profile, state.problem.aggregates[kind], state.slot
    planned_kwh = float(aggregate.kw[slot] * profile.hours[slot])
    if planned_kwh < 1e-3:
        return planned_kwh if planned_kwh < -1e-3 else 0.0
    most_kwh = max(planned_kwh, float(profile.free_kw[slot] * profile.hours[slot]))
    if aggregate.flat_out[slot]:
        return most_kwh
    behind_kwh = aggregate.stored_kwh[slot] - state.stored_kwh[state.kinds[kind], :slot].sum()
    return min(most_kwh, max(0.0, float(behind_kwh / state.efficiencies.min())))


def share_power(state: GreedyState, budgets_kwh: dict[str, float]) -> Floats:
    """What each battery gains: first what it must, then its part of its kind's budget."""
    profile, slot = state.problem.profile, state.slot
    if not any(budgets_kwh.values()) and (state.must_kwh <= state.left_kwh).all():
        return np.zeros(len(state.everyone))
    hours, efficiency = profile.hours[slot], state.efficiencies[state.pool]
    can_kwh = state.can_gain_kwh() / efficiency
    must_kwh = np.minimum(np.maximum(state.must_kwh - state.left_kwh, 0.0) / efficiency, can_kwh)
    drawn_kwh = np.zeros(len(can_kwh))
    leaving = state.leaves_at < np.inf
    for turn in (leaving, ~leaving) if must_kwh.any() else ():
        headroom_kwh = profile.most_kw[slot] * hours - drawn_kwh.sum()
        drawn_kwh += _pour(
            headroom_kwh, _within_circuits(state, must_kwh * turn, drawn_kwh), must_kwh
        )
    planned_kw = sum(aggregate.kw[slot] for aggregate in state.problem.aggregates.values())
    site_kwh = min(max(profile.free_kw[slot], planned_kw), profile.most_kw[slot]) * hours
    lacking_kwh = np.maximum(state.easy_kwh[:, slot + 1] - state.left_kwh, 0.0)
    easing_kwh = np.minimum(lacking_kwh / efficiency, can_kwh)
    # Shared by what each can still store, all fill together, and so take full power for longest.
    chargeable_kwh = np.maximum(0.0, state.top_kwh - state.left_kwh)
    turns = [(easing_kwh, state.behind_kwh().clip(0) ** 2)] if easing_kwh.any() else []
    turns += [(can_kwh * state.kept, chargeable_kwh)] if state.kept.any() else []
    turns.append((can_kwh, chargeable_kwh))
    for kind, own_kwh in sorted(budgets_kwh.items(), key=lambda item: item[1]):
        of_kind = state.kinds[kind]
        if own_kwh < 0:
            spare_kwh = state.can_discharge_kwh() * efficiency * (of_kind & (drawn_kwh == 0))
            export_kwh = drawn_kwh.sum() - profile.least_kw[slot] * hours
            # What some must charge is made up by the others.
            amount_kwh = min(drawn_kwh[of_kind].sum() - own_kwh, export_kwh)
            drawn_kwh -= _pour(amount_kwh, spare_kwh, state.spare_kwh())
        for up_to_kwh, weights in turns if own_kwh > 0 else ():
            amount_kwh = min(own_kwh - drawn_kwh[of_kind].sum(), site_kwh - drawn_kwh.sum())
            takes_kwh = np.maximum(0.0, up_to_kwh - drawn_kwh) * of_kind
            drawn_kwh += _pour(amount_kwh, _within_circuits(state, takes_kwh, drawn_kwh), weights)
    if len(budgets_kwh) > 1:  # what one kind cannot take, another can have in advance
        spare_kwh = min(sum(budgets_kwh.values()), site_kwh) - drawn_kwh.sum()
        takes_kwh = (can_kwh - drawn_kwh) * (drawn_kwh >= 0) * (min(budgets_kwh.values()) >= 0)
        drawn_kwh += _pour(spare_kwh, _within_circuits(state, takes_kwh, drawn_kwh), chargeable_kwh)
    return np.asarray(np.where(drawn_kwh > 0, drawn_kwh * efficiency, drawn_kwh / efficiency))


def _within_circuits(state: GreedyState, more_kwh: Floats, drawn_kwh: Floats) -> Floats:
    for p, pool in enumerate(state.problem.pools):
        if pool.total_kw < np.inf:
            here = state.pool == p
            headroom_kwh = (
                pool.total_kw * (state.ends - state.begins) / 3600 - drawn_kwh[here].sum()
            )
            if (asked_kwh := more_kwh[here].sum()) > max(0.0, headroom_kwh):
                more_kwh = np.where(here, more_kwh * max(0.0, headroom_kwh) / asked_kwh, more_kwh)
    return more_kwh


def _pour(amount: float, caps: Floats, weights: Floats) -> Floats:
    """Share an amount by weight, giving nobody more than their cap."""
    if amount >= caps.sum():
        return caps
    if amount <= 0:
        return 0 * caps
    weights = np.where(caps > 0, np.maximum(weights, 1e-9), 1e-12)
    order = np.argsort(caps / weights)
    full_at = (caps / weights)[order]
    poured = caps[order].cumsum() + full_at * (weights.sum() - weights[order].cumsum())
    level = np.interp(amount, np.append(0.0, poured), np.append(0.0, full_at))
    return np.asarray(np.minimum(caps, level * weights))
