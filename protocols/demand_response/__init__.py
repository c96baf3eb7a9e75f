"""What OpenADR and IEEE 2030.5 share: events as values, polling and a link's memory.

Both clients import it, and it imports neither.
"""
