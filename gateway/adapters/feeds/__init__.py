"""The `[[feeds]]` that the gateway dials, and the alarm for any feed that falls silent.

`adapter` runs each feed's link, and `intake` takes what arrives to the flights or sets it aside.
"""
