"""Many trajectories of an ordinary differential equation at once."""

import math
from collections.abc import Callable

import numpy as np

from lran_lightning.errors import LRANError


def integrate(
    rate: Callable[[np.ndarray, int], np.ndarray],
    initial: np.ndarray,
    dt: float,
    snapshots: int,
    max_step: float = 0.025,
) -> np.ndarray:
    """x' = rate(x, k) by the classical Runge-Kutta method, in the interval after snapshot k.

    `rate` takes and returns `(n, batch)`. From `initial` `(batch, n)` to `(batch, snapshots, n)`.
    """
    if not dt > 0:
        raise LRANError(f"dt is {dt}. Give a positive number.")
    substeps = math.ceil(dt / max_step)
    h, states = dt / substeps, [np.ascontiguousarray(initial.T)]
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(snapshots - 1):
            x = states[-1]
            for _ in range(substeps):
                a = rate(x, k)
                b = rate(x + h / 2 * a, k)
                c = rate(x + h / 2 * b, k)
                x = x + h / 6 * (a + 2 * (b + c) + rate(x + h * c, k))
            states.append(x)
    if not np.isfinite(states[-1]).all():
        raise LRANError("The simulation blew up. Check the system's parameters.")
    return np.ascontiguousarray(np.transpose(states, (2, 0, 1)))
