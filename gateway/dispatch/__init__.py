"""Vehicle dispatch: what work there is, where the vehicles are, and what each should do.

It stands between the live state and `optimizer.dispatch`, and talks to no device or store. It may
import `planning` and all below it, and not `demand_response`.
"""
