"""Modbus TCP, as a client of meters and as a server to the EMS."""
