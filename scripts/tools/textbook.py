"""The textbook regressions of one step, in plain NumPy, and how long a forecast holds."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

Forecast = Callable[[np.ndarray, int], np.ndarray]  # From histories and a number of steps.
Features = Callable[[np.ndarray], np.ndarray]
HISTORY = 200  # Rows before each forecast: as many as any model may need.
MOST_DELAYS, LEADS = 40, 100
MOST_MONOMIALS = 500
CENTRES = 1000


def valid_steps(
    forecast: Forecast, measured: np.ndarray, truth: np.ndarray, starts: int, most: int
) -> float:
    """The median of the steps for which a forecast is within 0.4 of the data's spread."""
    rows = np.linspace(HISTORY, len(truth) - most, starts).astype(int)
    histories = measured[rows[:, None] + np.arange(-HISTORY, 0)]
    limit, steps = 0.4 * np.linalg.norm(truth.std(0)), min(64, most)
    while True:
        errors = forecast(histories, steps) - truth[rows[:, None] + np.arange(steps)]
        with np.errstate(all="ignore"):
            holds = np.logical_and.accumulate(np.linalg.norm(errors, axis=2) < limit, 1)
        if holds[:, -1].mean() < 0.5 or steps == most:
            return float(np.median(holds.sum(1)))
        steps = min(3 * steps, most)


def _monomials(size: int, degree: int) -> Features:
    factors = np.array(list(combinations_with_replacement(range(size + 1), degree))).T

    def features(x: np.ndarray) -> np.ndarray:
        return np.vstack([x.T / 2, np.ones(len(x))])[factors].prod(0).T

    return features


def _gaussians(centres: np.ndarray, width: float) -> Features:
    return lambda x: np.exp(-cdist(x, centres, "sqeuclidean") / (2 * width**2))


def _solutions(design: np.ndarray, target: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if design.shape[1] <= MOST_MONOMIALS:
        yield "no ridge", np.linalg.lstsq(design, target, rcond=None)[0]
    gram, products = design.T @ design, design.T @ target
    for ridge in 1e-12, 1e-8, 1e-4:
        penalised = gram + ridge * gram.diagonal().mean() * np.eye(len(gram))
        yield (
            f"ridge {ridge:g}",
            scipy.linalg.cho_solve(scipy.linalg.cho_factor(penalised), products),
        )


def _regressions(records: list[np.ndarray]) -> Iterator[tuple[str, Forecast]]:
    rows, rng = np.concatenate(records), np.random.default_rng(0)
    mean, spread, channels = rows.mean(0), rows.std(0), rows.shape[1]

    def forecast(
        features: Features, weights: np.ndarray, delays: int, histories: np.ndarray, steps: int
    ) -> np.ndarray:
        x, path = ((histories[:, -delays:] - mean) / spread).reshape(len(histories), -1), []
        with np.errstate(all="ignore"):
            for _ in range(steps):
                path.append(features(x) @ weights)
                x = np.hstack([x[:, channels:], path[-1]])
            return np.stack(path, 1) * spread + mean

    for delays in (4, 8, 20, 40) if channels == 1 else (1, 4, 10):
        windows = [sliding_window_view((x - mean) / spread, delays + 1, axis=0) for x in records]
        stacked = np.concatenate(windows).transpose(0, 2, 1)
        before, after = stacked[:, :-1].reshape(len(stacked), -1), stacked[:, -1]
        size, kinds = before.shape[1], {}
        for degree in 2, 3, 5, 7:
            if comb(size + degree, degree) <= MOST_MONOMIALS:
                kinds[f"degree {degree}"] = _monomials(size, degree)
        centres = before[rng.choice(len(before), CENTRES, replace=False)]
        for width in 0.4, 1.0:
            kinds[f"kernel {width}"] = _gaussians(centres, width * size**0.5)
        for name, features in kinds.items():
            for words, weights in _solutions(features(before), after):
                label = f"{name}, {delays} delays, {words}"
                yield label, partial(forecast, features, weights, delays)


def best_textbook(training: list[np.ndarray], validation: np.ndarray) -> tuple[str, Forecast]:
    """The polynomial or kernel regression whose forecasts of the validation record are best."""
    rows = np.linspace(MOST_DELAYS, len(validation) - LEADS, 16).astype(int)[:, None]
    histories = validation[rows + np.arange(-MOST_DELAYS, 0)]
    truth, spread = validation[rows + np.arange(LEADS)], np.linalg.norm(validation.std(0))

    def error(forecast: Forecast) -> float:
        """The mean logarithm of the largest error so far."""
        with np.errstate(all="ignore"):
            errors = np.linalg.norm(forecast(histories, LEADS) - truth, axis=2) / spread
        errors = np.nan_to_num(errors, nan=1.0).clip(1e-16, 1)
        return float(np.log(np.maximum.accumulate(errors, 1)).mean())

    return min(_regressions(training), key=lambda found: error(found[1]))
