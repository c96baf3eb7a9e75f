"""Flight updates, weather and a dispatcher's duties, as plain values."""
