"""The errors that users are meant to read."""

from numbers import Integral


class LRANError(ValueError):
    """Bad input or settings. The message names the cause and the fix.

    The command line prints it without a traceback.
    """


def at_least(minimum: int, **counts: int | None) -> None:
    """Refuse any given count that is not a whole number of at least `minimum`."""
    for name, count in counts.items():
        if count is not None and (not isinstance(count, int | Integral) or count < minimum):
            raise LRANError(f"{name} is {count!r}. Give a whole number of at least {minimum}.")


def undefined(part: object, method: str) -> LRANError:
    """For a base class that was named in place of a subclass, or a subclass left unfinished."""
    name = type(part).__name__
    return LRANError(f"{name} does not define {method}(). Choose a subclass that does.")


def check_memory(what: str, values: int, remedy: str, limit: int = 2**28) -> None:
    """Refuse an array of more than `limit` float64 values before it is allocated."""
    if values > limit:
        raise LRANError(
            f"{what} would hold {values:,} values ({values * 8 / 1e9:.1f} GB in float64); "
            f"the limit is {limit:,}. {remedy}"
        )


def check_version(path: object, found: object, newest: int) -> None:
    """Refuse a stored file whose format this release cannot know."""
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise LRANError(
            f"{path} has format version {found}; this release reads up to version {newest}. "
            "Upgrade lran-lightning."
        )


class Interrupted(LRANError):
    """Training stopped on a signal, after saving a checkpoint if it has a folder."""

    def __init__(self, signal_number: int, step: int, folder: object) -> None:
        self.exit_code, self.folder = 128 + signal_number, folder
        saved = "" if folder is None else f", and saved a checkpoint in {folder}"
        super().__init__(f"Stopped at step {step}{saved}.")
