"""Pure maths, with no I/O and no clock. Times are Unix seconds; import is positive.

It imports no other part of the project. pyproject.toml holds its layers.
"""
