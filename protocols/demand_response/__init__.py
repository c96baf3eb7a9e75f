"""What OpenADR and IEEE 2030.5 share: events as plain values, and the polling loop."""
