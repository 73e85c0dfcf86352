"""Subspace identification: the state is what the past says about the future."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch

from ..analysis.validation import free_run_error
from ..data.prepared import PreparedData
from ..data.preprocessor import embed
from ..data.windows import Series, Windows
from ..model.koopman import KoopmanModel
from .closed_loop import linear_fit
from .dmd import LinearFit
from .dynamics import least_squares
from .methods import finish

WINDOWS = 4000
RIDGES = (1e-10, 1e-7, 1e-4, 1e-3, 1e-2, 1e-1)
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
ORDER_EXPONENT = 0.15  # Twice the order must gain a tenth on the training windows.
TIE = 1.05  # A smaller order wins within this factor on the error.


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

    def system(self, order: int) -> LinearFit:
        """The least-squares dynamics of the first coordinates; with inputs, made stable."""
        modes = self.directions[:, :order]
        before, after = self.x @ modes - self.origin @ modes
        step = _ridge(np.hstack([before, self.inputs, np.ones((len(before), 1))]), after)
        output, order = _ridge(before, self.x[0] - self.origin), modes.shape[1]
        # Without inputs, growth is how a record leaves its equilibrium.
        matrix = stabilised(step[:order]) if self.inputs.size else step[:order]
        return LinearFit(self.origin, modes, matrix, step[order:], False, output)


class Identification:
    """Regresses the future on the past and the future inputs, and keeps the past's part.

    Smooth inputs make that regression ill-posed, so it is done with several ridges.
    """

    def __init__(self, windows: Windows, dead_times: Sequence[int] = ()) -> None:
        features, delays = windows.series.features.shape[1], windows.delays
        self._newest, self._lags = slice((delays - 1) * features, delays * features), dead_times
        ahead = min(max(delays, 10), max(2, 512 // features), max(2, windows.longest // 2))
        x, inputs, future = self._gather(windows, ahead, WINDOWS)
        pending = np.zeros(x.shape[2], dtype=bool)  # Inputs that have yet to act are no state.
        for k, lag in enumerate(dead_times):
            pending[np.arange(delays * features + k, x.shape[2], len(dead_times))[::-1][:lag]] = (
                True
            )
        origin, count = x[0].mean(0), x.shape[1]
        # Inputs have a spread of 1. With the snapshots alike, one ridge suits both.
        scale = np.ones(len(origin))
        if inputs.size:
            scale[: delays * features] = x[0][:, self._newest].var(0).mean() ** 0.5 or 1.0
        design = np.hstack([(x[0] - origin) / scale * ~pending, *inputs, np.ones((count, 1))])
        gram, seen = design.T @ design / count, design.T @ np.hstack([*future]) / count
        self.choices, width = [], len(origin)
        # Through a feed-through, the present snapshot holds an input that the encoder cannot see.
        older = np.setdiff1d(np.arange(len(gram)), np.arange(len(gram))[self._newest])
        sources = [np.arange(len(gram)), *[older] * (bool(inputs.size) and delays > 1)]
        for ridge, used in product(RIDGES if inputs.size else RIDGES[:3], sources):
            damped = gram[np.ix_(used, used)] + ridge * gram.diagonal().mean() * np.eye(len(used))
            gain = np.zeros_like(seen)
            gain[used] = np.linalg.solve(damped, seen[used])
            gain = gain[:width]
            values, right = np.linalg.eigh(gain.T @ gram[:width, :width] @ gain)
            kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1]
            directions = gain @ right[:, kept] / values[kept] ** 0.5 / scale[:, None]
            self.choices.append(Subspace(origin, directions, x, inputs[0]))
        length = max(2, min(8 * ahead if inputs.size else ahead, windows.longest * 2 // 3))
        self._trial = self._gather(windows, length, 64)
        self._best: dict[int, tuple[float, Subspace]] = {}

    def _gather(self, windows: Windows, length: int, count: int) -> tuple[np.ndarray, ...]:
        """The first two embedded snapshots, the inputs as they act, and each newest snapshot."""
        long = replace(windows, horizon=length, stride=1)
        series = windows.series
        index = long.spread(min(count, max(64, 2**22 // long.span // series.features.shape[1])))
        rows, now = long.rows(index), windows.delays - 1
        features = np.asarray(series.features[rows], dtype=np.float64)
        inputs = np.zeros((*rows.shape, 0)) if series.inputs is None else series.inputs[rows]
        first = (torch.from_numpy(part[: now + 2]) for part in (features, inputs))
        x, acting = embed(*first, windows.delays).numpy(), inputs[now:].copy()  # type: ignore[call-arg, arg-type]
        for k, lag in enumerate(self._lags):
            acting[..., k] = inputs[now - lag : len(inputs) - lag, :, k]
        return x, acting, features[now:]

    def _error(self, fit: LinearFit) -> float:
        x, inputs, future = self._trial
        path = [(x[0] - fit.origin) @ fit.modes]
        for push in inputs[:-1] @ fit.forcing[:-1] + fit.forcing[-1]:
            path.append(path[-1] @ fit.matrix + push)
        assert fit.output is not None
        miss = np.stack(path) @ fit.output[:, self._newest] + fit.origin[self._newest] - future
        miss, inputs = (
            miss.reshape(-1, miss.shape[2]),
            inputs.reshape(miss.shape[0] * miss.shape[1], -1),
        )
        miss = miss - inputs @ _ridge(inputs, miss) if inputs.size else miss  # Any feed-through.
        return float(np.nan_to_num(np.mean(miss**2), nan=np.inf))

    def _scored(self, order: int) -> tuple[float, Subspace]:
        if order not in self._best:
            with np.errstate(all="ignore"):
                errors = [self._error(choice.system(order)) for choice in self.choices]
            self._best[order] = min(errors) ** 0.5, self.choices[int(np.argmin(errors))]
        return self._best[order]

    def best(self, order: int) -> Subspace:
        """The coordinates whose linear system of this order runs best on training windows."""
        return self._scored(order)[1]

    def promising_orders(self) -> list[int]:
        """Those of `ORDERS` up to the lowest that runs about as well as any, and the next."""
        orders = [order for order in ORDERS if order <= self.choices[0].directions.shape[1]] or [1]
        costs = [self._scored(order)[0] * order**ORDER_EXPONENT + 1e-9 for order in orders]
        return orders[: int(np.argmin(costs)) + 2]


def stabilised(matrix: np.ndarray) -> np.ndarray:
    """With any eigenvalue outside the unit circle moved onto it."""
    values, vectors = np.linalg.eig(matrix)
    if np.abs(values).max() <= 1 or np.linalg.cond(vectors) > 1e8:
        return matrix / max(1.0, np.abs(values).max())
    return np.real(vectors * (values / np.maximum(1, np.abs(values))) @ np.linalg.inv(vectors))


def dead_times(series: Series, most: int) -> list[int]:
    """For each input, how many of its newest values a regression of the next snapshot can spare."""
    assert series.inputs is not None
    count, most = series.inputs.shape[1], min(most, int(series.lengths.max()) // 4)
    windows, lags = Windows(series, max(most, 0) + 9), [0] * count
    if most < 3 or len(windows) < 4 * count * (most + 8):
        return lags
    rows = windows.rows(windows.spread(3000))[::-1]
    target, inputs = series.features[rows[0], :8], series.inputs[rows]
    own = np.hstack([*series.features[rows[1:9], :8], np.ones((len(target), 1))])
    design = np.hstack([*inputs, own, target])
    gram, width = design.T @ design / len(design), design.shape[1] - target.shape[1]

    def missed(k: int, first: int, last: int) -> float:
        """The mean log error without input k's values from `first` to `last` rows back."""
        kept = np.setdiff1d(
            np.arange(width), k + count * np.arange(first, min(last + 1, len(rows)))
        )
        seen = gram[kept, width:]
        weights = np.linalg.solve(gram[np.ix_(kept, kept)] + 1e-10 * np.eye(len(kept)), seen)
        return float(
            np.log(np.abs(gram.diagonal()[width:] - (seen * weights).sum(0)) + 1e-9).mean()
        )

    for k in range(count):
        full = missed(k, 0, -1)
        worth = missed(k, 0, len(rows)) - full
        while worth > 3 * len(rows) / len(target) and lags[k] < most:
            if missed(k, 0, lags[k] + 1) - full > 0.01 * worth + 2 * (lags[k] + 2) / len(target):
                break
            lags[k] += 1
        # Of a smooth input, any few values will do. Then the newest ones do as well.
        lags[k] *= missed(k, lags[k] + 1, len(rows)) - full > 0.3 * worth
    return lags


@torch.no_grad()
def subspace_baseline(data: PreparedData, order: int | None = None) -> KoopmanModel:
    """The linear system whose free runs validate best; of near ties, the smallest."""
    if data.closed_loop:
        core = linear_fit(data, [order] if order else None).core(data)
        settings = {"order": core.sizes.latent, "delays": data.train.delays}
        return finish("subspace", core, settings, data)
    found = Identification(data.train)
    orders = [order] if order else found.promising_orders()[-5:]
    cores = [found.best(order).system(order).core(data) for order in orders]
    errors = np.array([free_run_error(core, data) for core in cores])
    core = cores[int(np.argmax(errors <= TIE * errors.min() + 1e-9))]
    return finish("subspace", core, {"order": core.sizes.latent, "delays": data.train.delays}, data)
