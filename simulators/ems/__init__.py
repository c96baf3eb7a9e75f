"""An airport's EMS, whose meter is read over Modbus TCP and BACnet/IP.

`meter` holds the values and their faults. `modbus` and `bacnet` only serve them.
"""

from simulators.ems.ems import Ems, EmsError
from simulators.ems.meter import Fault, replay

__all__ = ["Ems", "EmsError", "Fault", "replay"]
