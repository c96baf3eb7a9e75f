"""OpenADR 2.0b, 3.0 and 3.1, as a client (VEN)."""
