"""The policies, by name."""

import math
from collections.abc import Callable

from gateway.common.workers import Workers
from gateway.control.policy import Policy
from gateway.planning.rolling_horizon import PlanCadence, RollingHorizonPolicy
from gateway.planning.rule_policies import (
    FixedCapPolicy,
    LeastLaxityPolicy,
    ThresholdPolicy,
    UncontrolledPolicy,
)
from gateway.state.site_state import SiteState
from optimizer.tariff import Tariff

_RULES: dict[str, Callable[[], Policy]] = {
    "uncontrolled": UncontrolledPolicy,
    "threshold": ThresholdPolicy,
    "least-laxity": LeastLaxityPolicy,
}


def make_policy(
    name: str,
    state: SiteState,
    tariff: Tariff,
    workers: Workers,
    cadence: PlanCadence,
    cap_kw: float = math.inf,
) -> Policy:
    if name == "optimal":
        return RollingHorizonPolicy(state, tariff, workers, cadence)
    return FixedCapPolicy(cap_kw) if name == "fixed-cap" else _RULES[name]()
