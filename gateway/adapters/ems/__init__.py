"""The EMS, outbound: the gateway as a Modbus server and a BACnet device."""

from gateway.adapters.ems.adapter import EmsAdapter

__all__ = ["EmsAdapter"]
