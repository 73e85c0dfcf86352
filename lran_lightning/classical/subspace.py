"""Subspace identification: the state is what the past says about the future."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..data.prepared import PreparedData
from ..data.windows import Series, Windows
from ..model.free_runs import judge
from ..model.koopman import KoopmanModel
from .dmd import LinearFit
from .dynamics import least_squares
from .methods import finish

WINDOWS = 6000
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)


def _ridge(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    return least_squares(design, target, ridge=1e-11 * float(np.mean(design**2)) + 1e-300)


@dataclass
class Subspace:
    """z = (x - origin) directions: white coordinates, those that foretell most first.

    Attributes:
        x: Training snapshots with their successors, `(2, pairs, encoder_inputs)`.
        inputs: What acts between them, `(pairs, inputs)`.
    """

    origin: np.ndarray
    directions: np.ndarray
    x: np.ndarray
    inputs: np.ndarray

    @classmethod
    def of(cls, windows: Windows, dead_times: Sequence[int] = ()) -> "Subspace":
        """Regress the future on the past and the future inputs, and keep the past's part."""
        features, delays = windows.series.features.shape[1], windows.delays
        ahead = min(max(delays, 10), max(2, 512 // features), max(2, windows.longest // 2))
        batch = replace(windows, horizon=ahead, stride=1).sample(WINDOWS)
        x, outputs, count = batch.x.numpy(), delays * features, batch.x.shape[1]
        future = np.hstack(x[..., outputs - features : outputs])
        inputs = np.zeros((1, count, 0)) if batch.inputs is None else batch.inputs.numpy()
        acting, pending = inputs[0].copy(), np.zeros(x.shape[2], dtype=bool)
        for k, lag in enumerate(dead_times):
            columns = np.arange(outputs + k, x.shape[2], len(dead_times))[::-1][:lag]
            pending[columns] = True  # These have yet to act, so they are no part of the state.
            acting[:, k] = x[0][:, columns[-1]] if lag else acting[:, k]
        origin = x[0].mean(0)
        past = (x[0] - origin) * ~pending
        design = np.hstack([past, x[0][:, pending], *inputs, np.ones((count, 1))])
        gain = _ridge(design, future)[: past.shape[1]]
        _, values, right = np.linalg.svd(np.linalg.qr(past @ gain, mode="r"), full_matrices=False)
        kept = values > 1e-7 * values[0]
        return cls(origin, gain @ right[kept].T / values[kept] * count**0.5, x[:2], acting)

    def system(self, order: int) -> LinearFit:
        """The least-squares dynamics of the first coordinates."""
        modes = self.directions[:, :order]
        before, after = (self.x - self.origin) @ modes
        step = _ridge(np.hstack([before, self.inputs, np.ones((len(before), 1))]), after)
        output, order = _ridge(before, self.x[0] - self.origin), modes.shape[1]
        return LinearFit(self.origin, modes, step[:order], step[order:], False, output)


def stabilised(matrix: np.ndarray) -> np.ndarray:
    """With any eigenvalue outside the unit circle moved onto it."""
    values, vectors = np.linalg.eig(matrix)
    if np.abs(values).max() <= 1 or np.linalg.cond(vectors) > 1e8:
        return matrix / max(1.0, np.abs(values).max())
    return np.real(vectors * (values / np.maximum(1, np.abs(values))) @ np.linalg.inv(vectors))


def dead_times(series: Series, most: int) -> list[int]:
    """For each input, the steps before it shows: the latest that a short regression allows."""
    order, width = 4, series.features.shape[1]
    most = min(most, int(series.lengths.max()) // 4)
    assert series.inputs is not None
    lags = [0] * series.inputs.shape[1]
    if most < order:
        return lags
    windows = Windows(series, most + 2 * order + 2)
    rows = windows.rows(windows.spread(3000))[::-1]
    target, inputs = series.features[rows[0], :8], series.inputs[rows[1:]]
    own = np.hstack(
        [*series.features[rows[1 : 1 + 2 * order], : min(width, 8)], np.ones((len(target), 1))]
    )

    def missed(lags: list[int]) -> float:
        design = np.hstack(
            [own, *(inputs[lag : lag + order, :, k].T for k, lag in enumerate(lags))]
        )
        return float(np.mean((target - design @ _ridge(design, target)) ** 2)) + 1e-20

    for k in [*range(len(lags))] * min(2, len(lags)):
        errors = np.array([missed([*lags[:k], lag, *lags[k + 1 :]]) for lag in range(most + 1)])
        gain = np.log(errors[0] / errors.min())
        latest = np.flatnonzero(np.log(errors / errors.min()) <= 0.1 * gain).max()
        lags[k] = int(latest) if gain > 30 / len(target) and errors.argmin() > 0 else 0
    return lags


@torch.no_grad()
def subspace_baseline(data: PreparedData) -> KoopmanModel:
    """The linear system whose free runs validate best; of near ties, the smallest."""
    found = Subspace.of(data.train)
    orders = sorted({min(order, found.directions.shape[1]) for order in ORDERS})
    fits = [found.system(order) for order in orders]
    cores = [replace(fit, matrix=stabilised(fit.matrix)).core(data) for fit in fits]
    errors = np.array([judge(core, data) for core in cores])
    core = cores[int(np.argmax(errors <= 1.05 * errors.min() + 1e-9))]
    return finish("subspace", core, {"order": core.sizes.latent, "delays": data.train.delays}, data)
