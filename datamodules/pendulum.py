"""A damped pendulum."""

from dataclasses import dataclass

import numpy as np

from .simulated import Simulated
from .solvers.ode import integrate


@dataclass(kw_only=True, eq=False)
class Pendulum(Simulated):
    """angle'' = -sin(angle) - damping angle', released with too little energy to go over the top.

    Its frequency falls with amplitude. With damping, two eigenfunctions describe it; without, its
    spectrum is continuous, and a small K holds only over a few swings.

    Args:
        count: Trajectories in all.
        damping: Viscous friction.
    """

    dt: float = 0.2
    snapshots: int = 100
    horizon: int | None = 30
    count: int = 1000
    damping: float = 0.2

    def simulate(self) -> dict[str, np.ndarray]:
        def rate(x: np.ndarray, _: int) -> np.ndarray:
            return np.stack([x[1], -np.sin(x[0]) - self.damping * x[1]])

        starts = np.random.default_rng(self.seed).uniform(-1, 1, (self.count, 2)) * [2.0, 1.0]
        return {"states": integrate(rate, starts, self.dt, self.snapshots)}

    def trajectories(self) -> np.ndarray:
        return self.arrays()["states"]

    def channel_names(self) -> list[str]:
        return ["angle", "angular velocity"]
