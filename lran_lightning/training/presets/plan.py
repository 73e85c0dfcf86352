"""A model to try, and what the presets share in proposing one."""

from dataclasses import dataclass
from math import comb
from typing import Any, Literal

import numpy as np

from ...data.defaults import noise_floor
from ...data.prepared import PreparedData
from ...data.records import continues, main_period, usual_length
from ...optim.gauss_newton import GaussNewton
from ...optim.schedules import CosineSchedule
from ..growing import GrowingWindows
from ..losses import FreeRunLoss

Dynamics = Literal["linear", "normal_form", "nonlinear", "auto"]
# The Trainer's options for each preset that is not the linear one.
TRAINERS: dict[str, dict[str, Any]] = {
    name: {
        "max_steps": steps,
        "val_check_interval": 5,
        "log_every_n_steps": 1,
        "precision": "64-true",
    }
    for name, steps in {"normal_form": 50, "nonlinear": 150}.items()
}
STOCHASTIC = TRAINERS["nonlinear"] | {
    "max_steps": 300,
    "val_check_interval": 50,
    "log_every_n_steps": 10,
}
MOST_DELAYS = 200
MOST_COLUMNS = 1024  # Of a delay-embedded snapshot.
DECODER_WEIGHTS = 450


@dataclass(eq=False)
class Plan:
    """A model to try.

    Attributes:
        base: The label of the plan that it varies. It is tried if that one does well.
        effort: Its share of the usual steps, where they are slow.
        pilot_span: The longest windows of its first, short training.
    """

    dynamics: str
    label: str
    delays: int
    latent_dim: int
    parts: dict[str, Any]
    pilot_span: int | None = None
    base: str | None = None
    effort: float = 1.0

    @property
    def steps(self) -> int:
        return round(self.effort * TRAINERS[self.dynamics]["max_steps"])


@dataclass
class Constraints:
    """What the user has fixed; None where the choice is open."""

    delays: int | None = None
    max_delays: int | None = None
    latent_dim: int | None = None
    operator: Any = None


def most_delays(data: PreparedData, constraints: Constraints) -> int:
    """The longest history that leaves most of each record to forecast."""
    series = data.train.series
    if series.times is not None:
        return 1
    own = [w.series for w in (data.val, data.test) if len(w) and not continues(w.series)]
    shortest = min(usual_length(part) for part in (series, *own))
    width = series.features.shape[1] + (0 if series.inputs is None else series.inputs.shape[1])
    room = min(shortest // 4, constraints.max_delays or min(MOST_DELAYS, max(12, shortest // 10)))
    room = max(min(room, MOST_COLUMNS // width), min(data.train.delays, 4))
    # Every split must keep a window. The end of a record borrows its history.
    splits = data.train, data.val, data.test, *data.extra_tests.values()
    return min(
        room,
        *(w.longest + w.delays - w.horizon for w in splits if len(w) and not continues(w.series)),
    )


def highest_degree(latent: int, outputs: int, highest: int, weights: int) -> int:
    """The highest at which a polynomial has no more than so many weights."""
    return max(
        d for d in range(1, highest + 1) if d == 1 or comb(latent + d, d) * outputs <= weights
    )


def shared_parts(windows: GrowingWindows) -> dict[str, Any]:
    schedule = CosineSchedule(warmup=0, hold=0.7)
    return {
        "loss": FreeRunLoss(),
        "optimizer": GaussNewton,
        "schedule": schedule,
        "windows": windows,
    }


def histories_for(data: PreparedData, constraints: Constraints, latent: int) -> list[int]:
    """Without inputs: about a period, which tells modes apart, and more, which averages noise."""
    if constraints.delays:
        return [constraints.delays]
    most, series = most_delays(data, constraints), data.train.series
    period, whole = main_period(series), series.features.shape[1] >= latent
    if series.features.shape[1] >= max(16, 4 * latent) and noise_floor(series) < 0.01:
        return [1]  # A clean field shows all that its past would.
    wanted = [1] * whole + [period / 2 if whole else period, 2.5 * period]
    counts = sorted(
        {int(np.clip(round(n), 1 if n == 1 else min(most, 2 * latent), most)) for n in wanted}
    )
    return [n for n, next_ in zip(counts, [*counts[1:], np.inf], strict=True) if 1.5 * n < next_]
