"""The one error that users are meant to read."""


class LRANError(ValueError):
    """Bad input or settings. The message names the cause and the fix.

    The command line prints it without a traceback.
    """
