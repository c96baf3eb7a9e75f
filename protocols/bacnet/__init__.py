"""BACnet/IP, as a client of the EMS and as a device."""
