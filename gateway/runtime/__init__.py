"""Wires the live state, the policy, the store and the adapters together, and runs the cycle.

It decides nothing itself. It may import `adapters` and all below it.
"""
