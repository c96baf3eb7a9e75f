"""The EMS, inbound: site load, circuit meters, solar, price and demand-response level.

It only reads from devices. Readings go to the live state, which judges whether to believe them.
"""

from gateway.adapters.meter.adapter import MeterAdapter

__all__ = ["MeterAdapter"]
