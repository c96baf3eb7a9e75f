"""The fleet schedule: which vehicle does which duty, and which plugs in where.

`dayplan` says when each kind should charge, `greedy` builds a schedule that follows it, and `solve`
improves that with `joint_model`. Times are Unix seconds; energy is the battery's.

It may import `planner` and all below it, and not `forecast`.
"""
