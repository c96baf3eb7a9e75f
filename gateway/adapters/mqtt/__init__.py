"""The fleet's broker: telemetry and the flight feed in; orders, plans, status and alarms out."""

from gateway.adapters.mqtt.adapter import MqttAdapter, probe_broker

__all__ = ["MqttAdapter", "probe_broker"]
