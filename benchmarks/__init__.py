"""Speed, memory and quality measurements, each beside its baseline from the same run."""
