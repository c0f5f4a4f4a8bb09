"""Errors that are the user's to mend."""


class UserError(Exception):
    """Its message names the cause and the fix; the command line prints it without a traceback."""
