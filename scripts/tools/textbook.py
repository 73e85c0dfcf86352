"""The textbook regressions of one step, in plain NumPy, and how long a forecast holds."""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

Forecast = Callable[[np.ndarray, int], np.ndarray]  # From histories and a number of steps.
Features = Callable[[np.ndarray], np.ndarray]
HISTORY = 200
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


def _regressions(record: np.ndarray) -> Iterator[tuple[str, Forecast]]:
    mean, spread, channels = record.mean(0), record.std(0), record.shape[1]
    scaled, rng = (record - mean) / spread, np.random.default_rng(0)

    def fits(name: str, delays: int, features: Features) -> Iterator[tuple[str, Forecast]]:
        design = features(embedded)
        gram = design.T @ design
        solutions = {"no ridge": np.linalg.lstsq(design, scaled[delays:])[0]} if exact else {}
        for ridge in 1e-12, 1e-8, 1e-4:
            penalised = gram + ridge * gram.diagonal().mean() * np.eye(len(gram))
            factor = scipy.linalg.cho_factor(penalised)
            solutions[f"ridge {ridge:g}"] = scipy.linalg.cho_solve(
                factor, design.T @ scaled[delays:]
            )
        for words, weights in solutions.items():

            def forecast(
                histories: np.ndarray, steps: int, weights: np.ndarray = weights
            ) -> np.ndarray:
                x = ((histories[:, -delays:] - mean) / spread).reshape(len(histories), -1)
                path = []
                with np.errstate(all="ignore"):
                    for _ in range(steps):
                        path.append(features(x) @ weights)
                        x = np.hstack([x[:, channels:], path[-1]])
                    return np.stack(path, 1) * spread + mean

            yield f"{name}, {delays} delays, {words}", forecast

    for delays in (4, 8, 20, 40) if channels == 1 else (1, 4, 10):
        windows = sliding_window_view(scaled[:-1], delays, axis=0)
        embedded = windows.transpose(0, 2, 1).reshape(len(windows), -1)
        size = embedded.shape[1]
        exact = True
        for degree in 2, 3, 5, 7:
            if comb(size + degree, degree) <= MOST_MONOMIALS:
                yield from fits(f"degree {degree}", delays, _monomials(size, degree))
        exact = False
        centres = embedded[rng.choice(len(embedded), CENTRES, replace=False)]
        for width in 0.4, 1.0:
            yield from fits(f"kernel {width}", delays, _gaussians(centres, width * size**0.5))


def best_textbook(record: np.ndarray, val_fraction: float = 0.15) -> tuple[str, Forecast]:
    """The polynomial or kernel regression that holds longest on the end of the record."""
    cut = round((1 - val_fraction) * len(record))
    end = record[cut - HISTORY :]
    rows = np.linspace(HISTORY, len(end) - 100, 16).astype(int)
    histories, truth = (end[rows[:, None] + np.arange(*r)] for r in ((-HISTORY, 0), (0, 100)))

    def error(forecast: Forecast) -> float:
        """Over 100 steps, the mean logarithm of the largest error so far."""
        with np.errstate(all="ignore"):
            errors = np.linalg.norm(forecast(histories, 100) - truth, axis=2)
        errors = np.nan_to_num(errors / np.linalg.norm(end.std(0)), nan=1.0).clip(1e-16, 1)
        return float(np.log(np.maximum.accumulate(errors, 1)).mean())

    return min(_regressions(record[:cut]), key=lambda found: error(found[1]))
