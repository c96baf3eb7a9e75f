"""The utility's events: what they ask of the depot, whether to opt in, and what they earned.

It knows no wire format but that of a saved payload, and talks to no device or store. It may import
`planning` and all below it, and not `dispatch`.
"""
