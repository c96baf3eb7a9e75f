"""Forecasts of site load, solar and arrivals, from the days that were like the one to come."""
