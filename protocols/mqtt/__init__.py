"""The link to an MQTT broker, its topic names, and the forms in which vehicles report.

Only `link` does I/O. What is published, and when, is up to its user.
"""
