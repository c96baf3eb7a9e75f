"""The EMS, inbound: site load, circuit meters, solar, price and demand-response level."""

from gateway.adapters.meter.adapter import MeterAdapter

__all__ = ["MeterAdapter"]
