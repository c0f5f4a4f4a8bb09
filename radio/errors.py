"""Errors that are the user's to mend."""

from sim_backend.errors import AirError


class UserError(Exception):
    """Its message names the cause and the fix; the command line prints it without a traceback."""


def explain(error: BaseException) -> str | None:
    """The message for a fault that the user can put right, or None for a bug of ours."""
    if isinstance(error, UserError | AirError):
        return str(error)
    if isinstance(error, OSError):
        where = f"{error.filename!r}: " if error.filename else ""
        return f"{where}{error.strerror or error}; check the path, its permissions and free space"
    return None
