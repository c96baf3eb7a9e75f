"""The error that users can mend themselves."""


class InputError(Exception):
    """Bad input. The message names the file, the place and the remedy; commands exit with 2."""
