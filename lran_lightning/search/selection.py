"""The choice among finished models of different kinds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..analysis.free_runs import BLOWN_UP, FOLLOWS
from ..analysis.validation import free_run_error
from ..data.prepared import PreparedData
from ..metrics import pooled_error
from ..model.core import Core
from ..model.koopman import KoopmanModel
from ..model.reencoding import reencoded
from .policy import POLICY, SearchPolicy

SHORT_TIE = 1.03  # Errors over short windows are means of many, so a small difference is real.


@dataclass(frozen=True)
class Errors:
    """On validation data: of free runs, and pooled over the horizon."""

    free_run: float
    short: float

    @classmethod
    def of(cls, core: Core, data: PreparedData, every: int | None = None) -> "Errors":
        data = data.with_delays(core.sizes.delays)
        short = pooled_error(reencoded(core, every), data.val, 1000)
        return cls(free_run_error(core, data, every, whole=True), short)


@dataclass(eq=False)
class Candidate:
    """A finished model.

    Attributes:
        complexity: Of near ties, the lowest wins.
        flexible: Whether it could learn a training record by heart.
        every: The interval at which it re-encodes, if it does.
        allowed: Whether it keeps to the sizes and the operator that the user has given.
        refit: Fits it again with the validation data; None if that failed.
    """

    name: str
    label: str
    model: KoopmanModel
    errors: Errors
    complexity: float
    flexible: bool = True
    every: int | None = None
    allowed: bool = True
    refit: Callable[[], KoopmanModel | None] | None = None

    def row(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "label": self.label,
            "reencode_every": self.every,
            "latent_dim": self.model.latent_dim,
            "delays": self.model.delays,
            "free_run_error": self.errors.free_run,
            "pooled_error": self.errors.short,
            "allowed": self.allowed,
        }


def choose(
    candidates: list[Candidate], noise: float | None = None, policy: SearchPolicy = POLICY
) -> tuple[Candidate, bool]:
    """The simplest among the nearly best, and whether whole records could decide that.

    In chaos and noise the dullest model is nearest at the end, so short forecasts decide there,
    among those that stay in range.

    `noise` is given where the errors are mostly those of records that the models have learned from.
    A flexible model must then halve the error, above the noise, of one that is not flexible.
    """
    ordered = sorted((c for c in candidates if c.allowed), key=lambda c: c.complexity)
    lowest = min(candidate.errors.free_run for candidate in ordered)
    if lowest >= FOLLOWS:
        bounded = [c for c in ordered if c.errors.free_run < BLOWN_UP] or ordered
        lowest = min(c.errors.short for c in bounded)
        return next(c for c in bounded if c.errors.short <= SHORT_TIE * lowest), False
    tie = twice = policy.tie * lowest + policy.exact
    if noise is not None:
        twice = max(tie, max(0.0, 4 * lowest**2 - 3 * noise**2) ** 0.5)
    return next(c for c in ordered if c.errors.free_run <= (tie if c.flexible else twice)), True
