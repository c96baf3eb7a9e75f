"""The fleet's broker: telemetry and the flight feed in; driver orders, status and alarms out.

`inbox` writes to the live state and the duty registry. `outbox` only reads.
"""

from gateway.adapters.mqtt.adapter import MqttAdapter, probe_broker

__all__ = ["MqttAdapter", "probe_broker"]
