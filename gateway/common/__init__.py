"""What knows nothing of a depot: clocks, workers, errors, and reading and escaping text.

It imports no other package of `gateway`.
"""
