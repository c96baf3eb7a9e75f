"""Utility events: what they mean for the depot, whether to take part, and what they earned."""
