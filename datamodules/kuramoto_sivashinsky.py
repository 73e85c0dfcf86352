"""The Kuramoto-Sivashinsky equation."""

import math
from dataclasses import dataclass

import numpy as np

from lran_lightning import Reflection, Shift, Splits, Symmetry
from lran_lightning.data.settings import Scaling

from .simulated import Simulated
from .solvers.kuramoto_sivashinsky import perturbations, solve

SETTLING_TIME = 250.0  # A small perturbation has reached the attractor by then.


@dataclass(kw_only=True, eq=False)
class KuramotoSivashinsky(Simulated):
    """u_t + u_xx + u_xxxx + u u_x = 0 on a periodic domain, grown from small perturbations.

    At the paper's length, 8 pi, three Fourier modes are unstable and the flow is just chaotic.
    Longer domains need about four points for each unit of length, and more latent dimensions.

    Args:
        count: Simulations in each of the three splits.
        length: The domain's length L.
        points: Grid points.
        amplitude: Standard deviation of the unstable modes' initial coefficients.
    """

    dt: float = 1.0
    snapshots: int = 500
    horizon: int | None = 5
    delays: int | None = 2
    score_delays: bool = True
    count: int = 20
    length: float = 8 * math.pi
    points: int = 128
    amplitude: float = 0.1

    def simulate(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(self.seed)
        initial = perturbations(rng, 3 * self.count, self.points, self.length, self.amplitude)
        return {"fields": solve(initial, self.length, self.dt, self.snapshots, progress=True)}

    def trajectories(self) -> Splits:
        train, val, test = np.split(self.arrays()["fields"], 3)
        return Splits(train, val, test)

    def declared_symmetries(self) -> list[Symmetry]:
        return [Shift(), Reflection(sign=-1.0)]


@dataclass(kw_only=True, eq=False)
class ChaoticKuramotoSivashinsky(Simulated):
    """The same equation on its chaotic attractor: one record to learn from and one to test on.

    Args:
        length: The domain's length L.
        points: Grid points.
    """

    dt: float = 0.25
    snapshots: int = 20_000
    delays: int | None = None
    scaling: Scaling = "grouped"
    length: float = 22.0
    points: int = 64

    def simulate(self) -> dict[str, np.ndarray]:
        initial = perturbations(np.random.default_rng(self.seed), 2, self.points, self.length)
        settled = solve(initial, self.length, SETTLING_TIME, 2)[:, -1]
        return {"fields": solve(settled, self.length, self.dt, self.snapshots, progress=True)}

    def trajectories(self) -> Splits:
        train, test = self.arrays()["fields"]
        return Splits([train], test=[test])
