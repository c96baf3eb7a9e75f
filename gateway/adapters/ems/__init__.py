"""The EMS, outbound: the gateway as a Modbus server and a BACnet device.

It reads the controller's last cycle, and changes the live state only by the EMS's overrides.
"""

from gateway.adapters.ems.adapter import EmsAdapter

__all__ = ["EmsAdapter"]
