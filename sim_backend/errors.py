"""The simulator's one exception."""


class AirError(Exception):
    """A fault that the user can put right; the message gives the cause and the fix."""
