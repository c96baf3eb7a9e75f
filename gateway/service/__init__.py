"""The life of the running service: load and check a site, start, reload, supervise and stop.

It may import `web` and all below it, and never `simulators`.
"""
