"""The policies, by name."""

from collections.abc import Callable

from gateway.control.depot import Depot
from gateway.control.guidance import Policy
from gateway.control.workers import Workers
from gateway.planning.baselines import LeastLaxity, Threshold, Uncontrolled
from gateway.planning.optimal import Optimal
from optimizer.tariff import Tariff

_BASELINES: dict[str, Callable[[], Policy]] = {
    "uncontrolled": Uncontrolled,
    "threshold": Threshold,
    "least-laxity": LeastLaxity,
}


def make_policy(name: str, depot: Depot, tariff: Tariff, workers: Workers) -> Policy:
    return Optimal(depot, tariff, workers) if name == "optimal" else _BASELINES[name]()
