"""What OpenADR and IEEE 2030.5 share: events as plain values, and the polling loop.

Both clients import it, and it imports neither.
"""
