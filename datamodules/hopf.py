"""An oscillator that passes a Hopf point, behind a nonlinear sensor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lran_lightning import Splits, Trajectory
from lran_lightning.data.settings import Scaling

from .simulated import Simulated
from .solvers.ode import integrate


@dataclass(kw_only=True, eq=False)
class Hopf(Simulated):
    """a' = (mu - 1 + i (1 + mu / 5)) a - (1 + 0.3 i) |a|^2 a, which starts to swing at mu = 1.

    The sensors read x + 0.3 y^2 + 0.2 mu and tanh(y + 0.2 x), where a = x + i y. So the
    equilibrium moves with mu, and the limit cycle is no circle.

    Args:
        mu: The values to learn from.
        test_mu: The values to test on.
        count: Trajectories at each value.
    """

    dt: float = 0.2
    snapshots: int = 300
    delays: int | None = None
    scaling: Scaling = "grouped"
    mu: Sequence[float] = (0.75, 0.85, 0.93, 1.07, 1.15, 1.25)
    test_mu: Sequence[float] = (0.8, 0.97, 1.1, 1.2)
    count: int = 4

    def simulate(self) -> dict[str, np.ndarray]:
        rng, mu = np.random.default_rng(self.seed), np.repeat([*self.mu, *self.test_mu], self.count)
        sizes = np.tile(np.linspace(0.1, 0.7, self.count + 1)[1:], len(mu) // self.count)
        starts = sizes * np.exp(2j * np.pi * rng.random(len(mu)))

        def rate(a: np.ndarray, _: int) -> np.ndarray:
            return a * (mu - 1 + 1j * (1 + mu / 5) - (1 + 0.3j) * np.abs(a) ** 2)

        a = integrate(rate, starts[:, None], self.dt, self.snapshots)[..., 0]
        readings = a.real + 0.3 * a.imag**2 + 0.2 * mu[:, None], np.tanh(a.imag + 0.2 * a.real)
        return {"states": np.stack(readings, 2), "mu": mu}

    def trajectories(self) -> Splits:
        arrays, known = self.arrays(), self.count * len(self.mu)
        pairs = zip(arrays["states"], arrays["mu"], strict=True)
        records = [Trajectory(states, parameters={"mu": mu}) for states, mu in pairs]
        return Splits(records[:known], test=records[known:])
