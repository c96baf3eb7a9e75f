"""Sizes a depot by simulating it with other equipment.

`samples` picks the days, `trial` runs one `design` on one of them in a `pool` of workers, and
`evaluator` says whether it serves the fleet. `questions` asks for each thing alone, by a `search`
that starts from `estimates`. `combined` joins the answers, and `site_file` writes that design out.
"""
