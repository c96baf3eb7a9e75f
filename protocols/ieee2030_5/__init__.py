"""IEEE 2030.5, as a client."""
