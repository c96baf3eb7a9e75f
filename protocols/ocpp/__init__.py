"""An OCPP central system for 1.6J, 2.0.1 and 2.1: lenient with input, strict with output."""
