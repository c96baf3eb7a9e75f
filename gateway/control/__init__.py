"""The control cycle: take a snapshot, ask the policy, allocate within the limits, send setpoints.

It has no I/O and never waits. It may import `state` and all below it.
"""
