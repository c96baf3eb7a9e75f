"""What joins each protocol to the live state."""
