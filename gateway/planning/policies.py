"""The policies, by name."""

from collections.abc import Callable

from gateway.common.workers import Workers
from gateway.control.policy import Policy
from gateway.planning.rolling_horizon import PlanCadence, RollingHorizonPolicy
from gateway.planning.rule_policies import LeastLaxityPolicy, ThresholdPolicy, UncontrolledPolicy
from gateway.state.site_state import SiteState
from optimizer.tariff import Tariff

_RULES: dict[str, Callable[[], Policy]] = {
    "uncontrolled": UncontrolledPolicy,
    "threshold": ThresholdPolicy,
    "least-laxity": LeastLaxityPolicy,
}


def make_policy(
    name: str, state: SiteState, tariff: Tariff, workers: Workers, cadence: PlanCadence
) -> Policy:
    if name == "optimal":
        return RollingHorizonPolicy(state, tariff, workers, cadence)
    return _RULES[name]()
