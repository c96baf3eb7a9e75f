"""The demo: the real service and every simulator, on loopback."""
