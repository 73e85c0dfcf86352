"""The discrete-spectrum system of Lusch, Kutz and Brunton (2018)."""

from dataclasses import dataclass

import numpy as np

from .simulated import Simulated
from .solvers.ode import integrate


@dataclass(kw_only=True, eq=False)
class DiscreteSpectrum(Simulated):
    """x1' = slow x1, x2' = fast (x2 - x1^2), from uniform starts in [-0.5, 0.5]^2.

    Two eigenfunctions, with the eigenvalues `slow` and `fast`, describe it exactly.

    Args:
        count: Trajectories in all.
        slow: Rate along the parabola.
        fast: Rate towards it; not twice `slow`.
    """

    dt: float = 0.02
    snapshots: int = 51
    horizon: int | None = 31
    count: int = 3500
    slow: float = -0.05
    fast: float = -1.0

    def simulate(self) -> dict[str, np.ndarray]:
        def rate(x: np.ndarray, _: int) -> np.ndarray:
            return np.stack([self.slow * x[0], self.fast * (x[1] - x[0] ** 2)])

        starts = np.random.default_rng(self.seed).uniform(-0.5, 0.5, (self.count, 2))
        return {"states": integrate(rate, starts, self.dt, self.snapshots)}

    def trajectories(self) -> np.ndarray:
        return self.arrays()["states"]

    def channel_names(self) -> list[str]:
        return ["x1", "x2"]
