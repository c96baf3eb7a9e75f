"""Sizes a depot by simulating it with other equipment.

`samples` picks the days, `trial` runs one `design` on one of them in a `pool` of workers, and
`evaluator` says whether it serves the fleet. `questions` holds the searches.
"""
