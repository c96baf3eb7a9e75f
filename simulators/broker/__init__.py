"""An MQTT broker inside the process, for the demo and for tests. It listens on loopback only."""

from simulators.broker.broker import Broker

__all__ = ["Broker"]
