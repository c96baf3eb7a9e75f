"""Lengths of time, in seconds. A local day may be an hour longer or shorter."""

QUARTER_S = 900
DAY_S = 86400
