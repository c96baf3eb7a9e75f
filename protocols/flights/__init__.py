"""Flight updates, weather and a dispatcher's duties, as plain values.

`plain` reads JSON and `aidx` reads XML, both into the types of `news`. Neither does any I/O.
"""
