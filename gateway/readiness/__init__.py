"""Whether each vehicle will be ready for its work, why not, and what to do about it.

The API, the dashboard and the alarms all take their answer from `monitor.ReadinessMonitor`.
"""
