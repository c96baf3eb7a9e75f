"""The policies that tell the controller what each vehicle should draw, and their forecasts.

It stands between a snapshot and `optimizer.planner`, and never waits for a solver. It may import
`control` and all below it.
"""
