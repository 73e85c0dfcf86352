"""The unforced Duffing oscillator."""

from dataclasses import dataclass

import numpy as np

from lran_lightning import LRANError, Reflection, Splits, Symmetry, Trajectory

from .simulated import Simulated
from .solvers.ode import integrate


def duffing_rate(
    state: np.ndarray, damping: float, stiffness: float, cubic: float, force: np.ndarray | float = 0
) -> np.ndarray:
    x, v = state
    return np.stack([v, force - damping * v - x * (stiffness + cubic * x * x)])


@dataclass(kw_only=True, eq=False)
class Duffing(Simulated):
    """x'' = -damping x' - x (stiffness + cubic x^2), from uniform starts in [-2, 2]^2.

    With the paper's values, the defaults, there are two stable spirals at x = +-1, with
    eigenvalues -0.25 +- 1.392i, and their basins wind around each other.

    Args:
        count: Trajectories in each of the three splits.
        damping: The paper's delta.
        stiffness: The paper's beta.
        cubic: The paper's alpha; positive, or trajectories escape.
        dropped: Share of the samples that is removed at random, which makes time irregular.
    """

    dt: float = 0.25
    snapshots: int = 11
    horizon: int | None = 10
    count: int = 10_000
    damping: float = 0.5
    stiffness: float = -1.0
    cubic: float = 1.0
    dropped: float = 0.0

    def solve(self, initial: np.ndarray, snapshots: int) -> np.ndarray:
        """Trajectories `(batch, snapshots, 2)` from these starts."""
        terms = self.damping, self.stiffness, self.cubic
        return integrate(lambda x, _: duffing_rate(x, *terms), initial, self.dt, snapshots)

    def simulate(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(self.seed)
        short = self.solve(rng.uniform(-2, 2, (3 * self.count, 2)), self.snapshots)
        # Long enough to settle in a basin, and many, since the wrong one is a rare event.
        return {
            "short": short,
            "long": self.solve(rng.uniform(-2, 2, (self.count // 3 + 1, 2)), 51),
        }

    def _thinned(self, states: np.ndarray) -> list[Trajectory]:
        if not 0 < self.dropped < 1:
            raise LRANError(f"dropped is {self.dropped}. Give a share from 0 to below 1.")
        kept = np.random.default_rng(self.seed).random(states.shape[:2]) >= self.dropped
        times = self.dt * np.arange(self.snapshots)
        return [Trajectory(x[k], times[k]) for x, k in zip(states, kept, strict=True) if k.any()]

    def trajectories(self) -> Splits:
        arrays = self.arrays()
        train, val, test = np.split(arrays["short"], 3)
        if self.dropped:
            return Splits(self._thinned(train), self._thinned(val), self._thinned(test))
        return Splits(train, val, test, long_val=arrays["long"])

    def channel_names(self) -> list[str]:
        return ["position", "velocity"]

    def declared_symmetries(self) -> list[Symmetry]:
        return [Reflection(axis=None, sign=-1.0)]
