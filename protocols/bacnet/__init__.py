"""BACnet/IP on bacpypes3: `client` reads the EMS's objects, and `device` serves points to it.

It shares only `protocols.field` with Modbus.
"""
