"""The live state: connectors, sessions, vehicles, meters, overrides, alarms and demand peaks.

It holds what is known and how far that can be trusted. It sets no power and has no I/O. It may
import `files`, `site` and `common`.
"""
