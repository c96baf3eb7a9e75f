"""The demo, and simulators that match a site file: the real service with every device on loopback.

It may import `simulators`, and any package but `cli`.
"""
