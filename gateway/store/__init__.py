"""The SQLite store: its schema and migrations, each kind of record, backup and salvage.

All SQL is here. It may import `dispatch`, `demand_response` and all below them.
"""
