"""Simulated likenesses of published benchmark records, each as training and test records."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal
from scipy.integrate import solve_ivp


@dataclass
class Case:
    """Records `(time, channels)`, with inputs laid out alike.

    Errors are multiplied by `unit`, and norms are taken about `rest`. With `groups`, the errors of
    the tests are averaged in so many runs of neighbours.
    """

    train: list[np.ndarray]
    tests: list[np.ndarray]
    dt: float
    inputs: list[np.ndarray] | None = None
    test_inputs: list[np.ndarray] | None = None
    history: int | None = None
    unit: float = 1.0
    rest: float = 0.0
    groups: int | None = None


def _solve(rate: Callable[..., Any], start: Any, dt: float, length: int) -> np.ndarray:
    times = dt * np.arange(length)
    return solve_ivp(rate, (0, times[-1]), start, "DOP853", times, rtol=1e-9, atol=1e-11).y.T


def _noisy(records: list[np.ndarray], share: float) -> list[np.ndarray]:
    rng, size = np.random.default_rng(0), share * max(np.ptp(x) / 2 for x in records)
    return [x + size * rng.standard_normal(x.shape) for x in records]


def sloshing() -> Case:
    """A softening decay with drag, off zero, behind a curved and noisy sensor."""

    def rate(_: float, x: np.ndarray) -> list[float]:
        return [x[1], -61 * x[0] * (1 - 0.12 * x[0] ** 2) - (0.1 + 0.03 * abs(x[1])) * x[1]]

    decays = [_solve(rate, [a, b], 0.033, 2400)[:, :1] for a, b in ((1, 0), (0.2, 5), (-0.85, 1))]
    *train, test = _noisy([3 + x + 0.1 * x**2 for x in decays], 0.01)
    return Case(train, [test], 0.033, rest=3.0)


def beam() -> Case:
    """One long hardening decay, with a second, fast mode at its start."""

    def rate(_: float, x: np.ndarray) -> list[float]:
        first = -x[0] - 0.25 * x[0] ** 3 - 0.004 * x[1] + 0.2 * x[0] * x[2]
        return [x[1], first, x[3], -29 * x[2] - 0.2 * x[3] + x[0] ** 2]

    starts = [1.0, 0, 0.05, 0], [0.9, 0.1, 0.0, 0.1]
    train, test = (_solve(rate, x, 0.1, 12_000) @ [[1], [0], [1], [0]] for x in starts)
    return Case([train], [test], 0.1)


def resonance() -> Case:
    """Hammer tests of two modes in 1:2 resonance, through one noisy sensor."""

    def rate(_: float, x: np.ndarray) -> list[float]:
        first = -x[0] - 0.008 * x[1] - 0.1 * x[0] * x[2]
        return [x[1], first, x[3], -3.96 * x[2] - 0.016 * x[3] - 0.05 * x[0] ** 2]

    blows = np.random.default_rng(1).uniform([0.5, 0.3], [1.0, 1.5], (12, 2))
    records = [_solve(rate, [0, a, 0, b], 0.05, 12_000) @ [[0], [1], [0], [0.7]] for a, b in blows]
    records = _noisy(records, 0.005)
    return Case(records[2:], records[:2], 0.05)


def growing_wake() -> Case:
    """A mean-field wake from nine starts, seen in twenty coefficients with harmonics."""

    def rate(_: float, x: np.ndarray) -> list[float]:
        growth, turning = 0.08 * (1 - x[2]), 0.75 + 0.2 * x[2]
        a, b = growth * x[0] - turning * x[1], growth * x[1] + turning * x[0]
        return [a, b, 0.5 * (x[0] ** 2 + x[1] ** 2 - x[2])]

    rng = np.random.default_rng(2)
    mixing, records = rng.standard_normal((11, 20)), []
    for size, phase in zip(np.geomspace(0.01, 0.1, 9), rng.uniform(0, 7, 9), strict=True):
        a, b, shift = _solve(rate, [size * np.cos(phase), size * np.sin(phase), 0], 0.2, 750).T
        z = a + 1j * b
        waves = z, 0.3 * z * shift, 0.2 * z**2, 0.1 * z**3, 0.03 * z**4
        records.append(np.stack([shift, *np.real(waves), *np.imag(waves)], 1) @ mixing)
    return Case(records[:4] + records[5:], records[4:5], 0.2)


def swinging(damping: float = 0.02) -> Case:
    """A pendulum's angle, released from 2 radians."""

    def rate(_: float, x: np.ndarray) -> list[float]:
        return [x[1], -np.sin(x[0]) - damping * x[1]]

    train, test = (_solve(rate, [angle, 0], 0.1, 3000)[:, :1] for angle in (2.0, 1.8))
    return Case([train], [test], 0.1)


def _band_noise(length: int, cutoff: float, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).standard_normal(length)
    filtered = scipy.signal.sosfilt(scipy.signal.butter(6, cutoff, output="sos"), noise)
    return filtered / filtered.std()


def _driven(
    plant: Callable, cutoff: float, lengths: tuple[int, int], noise: float, history: int
) -> Case:
    """The training record has sensor noise. The test record has none, so errors are the model's."""
    inputs = [_band_noise(length, cutoff, seed) for seed, length in enumerate(lengths)]
    train, test = (plant(u)[:, None] for u in inputs)
    train = train + noise * train.std() * np.random.default_rng(9).standard_normal(train.shape)
    return Case(
        [train], [test], 1.0, [inputs[0][:, None]], [inputs[1][:, None]], history, 100 / test.std()
    )


def wiener_hammerstein() -> Case:
    """A diode's knee between two third-order filters."""

    def plant(u: np.ndarray) -> np.ndarray:
        inner = scipy.signal.lfilter(*scipy.signal.cheby1(3, 0.5, 0.17), u)
        return scipy.signal.lfilter(
            *scipy.signal.cheby2(3, 40, 0.2), inner - 0.1 * np.logaddexp(0, 6 * (inner - 0.4))
        )

    return _driven(plant, 0.4, (100_000, 20_000), 0.001, 50)


def bouc_wen() -> Case:
    """A mass on a hysteretic spring, with the parameters of Noel and Schoukens' benchmark."""

    def plant(u: np.ndarray) -> np.ndarray:
        x = v = z = 0.0
        path, step = [], 1 / 750 / 20
        for k, force in enumerate(scipy.signal.resample_poly(50 * u, 20, 1)):
            path += [x] * (k % 20 == 0)
            v += step * (force - 5e4 * x - 10 * v - z) / 2
            z += step * (5e4 * v - 1e3 * (0.8 * abs(v) * z - 1.1 * v * abs(z)))
            x += step * v
        return np.array(path)

    return _driven(plant, 0.4, (40_960, 8192), 0.01, 50)


def short_record() -> Case:
    """800 noisy samples of a resonant drive whose sensor sees no sign."""

    def plant(u: np.ndarray) -> np.ndarray:
        speed = scipy.signal.lfilter(*scipy.signal.cheby1(3, 3, 0.15), u)
        return np.abs(speed / speed.std() + 0.8)

    return _driven(plant, 0.3, (800, 500), 0.1, 10)


def dead_time() -> Case:
    """A saturating valve, 20 samples of transport, and a lag."""

    def plant(u: np.ndarray) -> np.ndarray:
        return scipy.signal.lfilter([0] * 21 + [0.1], [1, -0.9], np.tanh(u))

    return _driven(plant, 0.7, (4000, 2000), 0.01, 50)


def overflowing_tanks(seed: int = 0) -> Case:
    """A pump fills a tank that drains into a second. Both can overflow."""

    def plant(u: np.ndarray) -> np.ndarray:
        upper, lower, levels = 5.0, 5.0, []
        for pump in (2.8 + u).clip(0):
            levels.append(lower)
            upper += 0.16 * pump - 0.19 * upper**0.5
            spill = max(upper - 10, 0)
            lower = min(10, max(0, lower + 0.24 * (upper**0.5 - lower**0.5) + 0.7 * spill))
            upper = max(0, upper - spill)
        return np.array(levels)[:, None]

    inputs = [
        0.8 * _band_noise(1224, 0.012, 10 * seed + k)
        + 0.5 * _band_noise(1224, 0.07, 10 * seed + k + 5)
        for k in (0, 1)
    ]
    train, test = _noisy([plant(u)[200:] for u in inputs], 0.01)
    return Case([train], [test], 4.0, [inputs[0][200:, None]], [inputs[1][200:, None]], 50)
