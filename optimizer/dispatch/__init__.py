"""Who works and who plugs in where. Times are Unix seconds; energy is the battery's.

It may import `planner` and all below it, and not `forecast`.
"""
