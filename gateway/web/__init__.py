"""The HTTP API and the dashboard.

It reads the `Runtime`, and changes things only through the overrides, the event manager, the
dispatcher and the adapters. It may import `runtime` and all below it.
"""
