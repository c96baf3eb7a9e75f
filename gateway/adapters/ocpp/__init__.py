"""Joins the OCPP central system to the live state and the store."""

from gateway.adapters.ocpp.adapter import ChargerError, OcppAdapter

__all__ = ["ChargerError", "OcppAdapter"]
