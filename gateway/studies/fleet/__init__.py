"""Studies over flights or duties, in which simulated drivers follow the dispatcher's orders."""
