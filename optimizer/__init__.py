"""Pure maths, with no I/O and no clock. Times are Unix seconds; import is positive."""
