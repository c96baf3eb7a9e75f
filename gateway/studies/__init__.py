"""`plan`, `simulate` and `size`: the live controller on simulated time, with no device.

It may import `simulators`, and `service` and all below it. Whatever differs in a study is passed
down as a setting, so that nothing below can tell that it is in one.
"""
