"""The policies that guide the controller, and what the optimal one foresees."""
