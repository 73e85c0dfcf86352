"""The Duffing oscillator with a control input."""

from dataclasses import dataclass

import numpy as np

from lran_lightning import Reflection, Symmetry, Trajectory

from .duffing import duffing_rate
from .simulated import Simulated
from .solvers.ode import integrate


@dataclass(kw_only=True, eq=False)
class ForcedDuffing(Simulated):
    """x'' = -0.5 x' + x - x^3 + u, with u drawn anew for every interval and held over it.

    Args:
        count: Trajectories in all.
        amplitude: u is uniform in [-amplitude, amplitude]. Above about 1, it often moves the
            state from one well to the other.
    """

    dt: float = 0.25
    snapshots: int = 11
    horizon: int | None = 10
    count: int = 15_000
    amplitude: float = 0.5

    def simulate(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(self.seed)
        u = rng.uniform(-self.amplitude, self.amplitude, (self.count, self.snapshots))
        starts = rng.uniform(-2, 2, (self.count, 2))
        states = integrate(
            lambda x, k: duffing_rate(x, 0.5, -1.0, 1.0, u[:, k]), starts, self.dt, self.snapshots
        )
        return {"states": states, "inputs": u[..., None]}

    def trajectories(self) -> list[Trajectory]:
        arrays = self.arrays()
        pairs = zip(arrays["states"], arrays["inputs"], strict=True)
        return [Trajectory(states, inputs=inputs) for states, inputs in pairs]

    def channel_names(self) -> list[str]:
        return ["position", "velocity"]

    def declared_symmetries(self) -> list[Symmetry]:
        return [Reflection(axis=None, sign=-1.0, input_sign=-1.0)]
