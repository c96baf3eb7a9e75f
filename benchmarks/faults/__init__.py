"""The fault campaign: the real controller on simulated time, with everything failing."""
