"""Modbus TCP on pymodbus: `client` reads meters, and `server` serves points to the EMS.

`registers` and `sunspec` decode what is read. It shares only `protocols.field` with BACnet.
"""
