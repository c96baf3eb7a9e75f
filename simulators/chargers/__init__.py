"""Chargers of OCPP 1.6J, 2.0.1 and 2.1 that dial a central system over the network.

`hardware` is the power, `firmware` the behaviour that all versions share, `v16` and `v2` the
messages, and `charger` the network. They use the `ocpp` package, and none of `protocols.ocpp`.
"""

from simulators.chargers.charger import SimulatedCharger
from simulators.chargers.hardware import Fault
from simulators.chargers.model import ChargerModel, Quirk

__all__ = ["ChargerModel", "Fault", "Quirk", "SimulatedCharger"]
