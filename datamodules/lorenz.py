"""Lorenz's convection model."""

from dataclasses import dataclass

import numpy as np

from lran_lightning import Splits
from lran_lightning.data.settings import Scaling
from lran_lightning.errors import LRANError

from .simulated import Simulated
from .solvers.ode import integrate

SETTLING_TIME = 30.0  # A start has reached the attractor by then.
MAX_STEP = 0.01


@dataclass(kw_only=True, eq=False)
class Lorenz(Simulated):
    """x' = sigma (y - x), y' = x (rho - z) - y, z' = x y - beta z, on its attractor.

    With the default parameters the Lyapunov exponents are 0.906, 0 and -14.57. There is one record
    to learn from and one to test on.

    Args:
        sigma: The Prandtl number.
        rho: The Rayleigh number over its critical value.
        beta: Depends on the shape of the convection rolls.
        noise: Of the sensors, as a share of each channel's standard deviation. The test record
            has none.
    """

    dt: float = 0.05
    snapshots: int = 10_000
    delays: int | None = None
    scaling: Scaling = "grouped"
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    noise: float = 0.0

    def simulate(self) -> dict[str, np.ndarray]:
        if not self.noise >= 0:
            raise LRANError(f"noise is {self.noise}. Give zero or more.")

        def rate(state: np.ndarray, _: int) -> np.ndarray:
            x, y, z = state
            return np.array([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

        rng = np.random.default_rng(self.seed)
        starts = integrate(rate, rng.normal(size=(2, 3)), SETTLING_TIME, 2, MAX_STEP)[:, -1]
        train, test = integrate(rate, starts, self.dt, self.snapshots, MAX_STEP)
        noise = self.noise * train.std(0) * rng.standard_normal(train.shape)
        return {"train": train + noise, "test": test}

    def trajectories(self) -> Splits:
        arrays = self.arrays()
        return Splits([arrays["train"]], test=[arrays["test"]])
