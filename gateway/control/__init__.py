"""The controller, without I/O: `run` and `simulate` drive the same one."""
