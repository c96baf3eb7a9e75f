"""Sizes a depot by simulating it with other equipment."""
