"""The link to an MQTT broker, and the forms in which vehicles report."""
