"""Forecasts of site load, solar and arrivals, from the days that were like the one to come.

It may import `planner` and all below it, and not `dispatch`.
"""
