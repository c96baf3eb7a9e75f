"""An airport ramp: flights that run late, drivers, batteries and chargers that fail.

`traffic` and `ramp` do no I/O and are given the time, so studies can run them fast. `peer` runs
them in real time over MQTT.
"""
