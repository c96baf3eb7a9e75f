"""Chargers of OCPP 1.6J, 2.0.1 and 2.1 that dial a central system over the network."""

from simulators.chargers.charger import SimulatedCharger
from simulators.chargers.model import ChargerModel, Quirk

__all__ = ["ChargerModel", "Quirk", "SimulatedCharger"]
