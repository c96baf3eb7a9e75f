"""An airport ramp: flights that run late, drivers, batteries and chargers that fail."""
