"""Errors that reach the user as a message, never as a traceback."""


class InputError(ValueError):
    """Bad input. The message names the file, key or value at fault and, where there is one, the fix."""
