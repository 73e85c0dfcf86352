"""The errors that users are meant to read."""

import datetime
import warnings
from numbers import Integral
from typing import Any

MOST_LATENT = 4096


class LRANError(ValueError):
    """Bad input or settings. The message names the cause and the fix.

    The command line prints it without a traceback.
    """


def warn(text: str, notes: list[str] | None = None) -> None:
    """Say that a wrong answer is likely: as a Python warning, and among a model's notes."""
    if notes is None or text not in notes:
        warnings.warn(text, stacklevel=2)
        if notes is not None:
            notes.append(text)


def builtin(option: Any) -> Any:
    """A NumPy scalar as Python's own, which YAML and JSON can hold, and a duration in seconds."""
    if isinstance(option, datetime.timedelta):
        return option / datetime.timedelta(seconds=1)  # total_seconds() may drop nanoseconds.
    if getattr(option, "shape", None) != () or not hasattr(option, "item"):
        return option
    if getattr(option.dtype, "kind", "") == "m":
        return float(option.astype("timedelta64[ns]").astype("int64")) / 1e9
    return option.item()


def check_latent(latent_dim: int | None) -> None:
    """Refuse a latent size whose K could not be trained, before any data are read."""
    at_least(1, latent_dim=latent_dim)
    if latent_dim is not None and latent_dim > MOST_LATENT:
        raise LRANError(
            f"latent_dim is {latent_dim:,}, so K would hold {int(latent_dim) ** 2:,} values. "
            f"Give at most {MOST_LATENT:,}; most systems need fewer than 50."
        )


def at_least(minimum: int, **counts: int | None) -> None:
    """Refuse any given count that is not a whole number of at least `minimum`."""
    for name, count in counts.items():
        if count is not None and (not isinstance(count, int | Integral) or count < minimum):
            raise LRANError(f"{name} is {count!r}. Give a whole number of at least {minimum}.")


def at_most(maximum: int, **counts: int | None) -> None:
    """Refuse any given count that no machine could serve, before time or memory is spent on it."""
    for name, count in counts.items():
        if count is not None and count > maximum:
            raise LRANError(f"{name} is {count:,}. Give at most {maximum:,}.")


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
