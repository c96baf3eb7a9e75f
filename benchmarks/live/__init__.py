"""The real service in a process of its own, for the measurements and tests that need one."""
