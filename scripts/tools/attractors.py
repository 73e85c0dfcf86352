"""Chaotic flows from the literature, resonant decays and oscillators with two wells.

The systems take turns between two halves. Settings are developed on one and reported on the other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lran_lightning.data.cache import cached
from lran_lightning.datamodules.solvers.ode import integrate

ROWS = 5000  # In the record to learn from, and in the one to test on.
SETTLING_ROWS = 1000
NOISE = 0.05  # Of each channel's standard deviation.
TRANSIENT_NOISE = 0.02
VIEWS = ("full", "sensor", "full_noisy", "sensor_noisy")


@dataclass
class Flow:
    """state' = rate(*state), sampled every `dt`, which is 15 to 40 times in a main period."""

    rate: Callable[..., Sequence[Any]]
    start: Sequence[float]
    dt: float
    substeps: int = 4


def _chua(x: Any, y: Any, z: Any) -> Any:
    diode = -5 / 7 * x - 3 / 14 * (abs(x + 1) - abs(x - 1))
    return 15.6 * (y - x - diode), x - y + z, -28 * y


def _halvorsen(x: Any, y: Any, z: Any) -> Any:
    return [-1.4 * a - 4 * b - 4 * c - b * b for a, b, c in ((x, y, z), (y, z, x), (z, x, y))]


def _thomas(x: Any, y: Any, z: Any) -> Any:
    return np.sin(y) - 0.185 * x, np.sin(z) - 0.185 * y, np.sin(x) - 0.185 * z


def _langford(x: Any, y: Any, z: Any) -> Any:
    rise = 0.6 + 0.95 * z - z**3 / 3 - (x * x + y * y) * (1 + 0.25 * z) + 0.1 * z * x**3
    return (z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, rise


def _circulation(x: Any, y: Any, z: Any) -> Any:
    return -y * y - z * z - 0.25 * (x - 8), x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z


def _lorenz96(*x: Any) -> Any:
    return [(x[(k + 1) % len(x)] - x[k - 2]) * x[k - 1] - x[k] + 8 for k in range(len(x))]


def _food_chain(x: Any, y: Any, z: Any) -> Any:
    grazing, hunting = 5 * x * y / (1 + 3 * x), 0.1 * y * z / (1 + 2 * y)
    return x * (1 - x) - grazing, grazing - hunting - 0.4 * y, hunting - 0.01 * z


def _colpitts(x: Any, y: Any, z: Any) -> Any:
    gain, quality = 4.46, 1.38
    return (
        2 * gain / quality * (1 - np.exp(-y) + z),
        2 * gain / quality * z,
        -quality / (4 * gain) * (x + y) - z / quality,
    )


def _stenflo(x: Any, y: Any, z: Any, w: Any) -> Any:
    return 2 * (y - x) + 1.5 * w, x * (26 - z) - y, x * y - 0.7 * z, -x - 2 * w


def _newton_leipnik(x: Any, y: Any, z: Any) -> Any:
    return -0.4 * x + y + 10 * y * z, -x - 0.4 * y + 5 * x * z, 0.175 * z - 5 * x * y


def _dadras(x: Any, y: Any, z: Any) -> Any:
    return y - 3 * x + 2.7 * y * z, 1.7 * y - x * z + z, 2 * x * y - 9 * z


FLOWS = {
    "rossler": Flow(lambda x, y, z: (-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)), (6, 0, 0), 0.25),
    "chen": Flow(
        lambda x, y, z: (35 * (y - x), 28 * y - 7 * x - x * z, x * y - 3 * z), (3, 5, 19), 0.025
    ),
    "chua": Flow(_chua, (0.7, 0, 0), 0.08),
    "halvorsen": Flow(_halvorsen, (-8.7, -2.5, 0), 0.06),
    "thomas": Flow(_thomas, (2.2, 2.4, 3.2), 0.6),
    "langford": Flow(_langford, (0.1, 0, 0), 0.1),
    "rikitake": Flow(lambda x, y, z: (y * z - x, (z - 1) * x - y, 1 - x * y), (1, 0, 1), 0.15),
    "rucklidge": Flow(
        lambda x, y, z: (6.7 * y - 2 * x - y * z, x, y * y - z), (1.9, 3.2, 5.8), 0.15
    ),
    "lorenz96": Flow(_lorenz96, (1, 2, 4, 8, -3, 0), 0.05),
    "stenflo": Flow(_stenflo, (4.2, 9.1, 21.9, -1.4), 0.07),
    "food_chain": Flow(_food_chain, (0.73, 0.18, 9.9), 2.0, 6),
    "colpitts": Flow(_colpitts, (0.5, 0.5, 0), 0.3, 8),
    "sprott_b": Flow(lambda x, y, z: (y * z, x - y, 1 - x * y), (1.7, 1.5, -0.5), 0.25),
    "sprott_f": Flow(lambda x, y, z: (y + z, 0.5 * y - x, x * x - z), (-1, -1.4, 0.9), 0.25),
    "burke_shaw": Flow(
        lambda x, y, z: (-10 * (x + y), y - 10 * x * z, 10 * x * y + 13), (-0.8, 0.6, 0.2), 0.025
    ),
    "circulation": Flow(_circulation, (1, 1, 1), 0.08),
    "moore_spiegel": Flow(
        lambda x, y, z: (y, z, -z - (6 - 20 + 20 * x * x) * y - 6 * x), (0.1, 0, 0), 0.06
    ),
    "shimizu_morioka": Flow(
        lambda x, y, z: (y, x * (1 - z) - 0.75 * y, x * x - 0.45 * z), (0.5, 0, 0.3), 0.35
    ),
    "dadras": Flow(_dadras, (1, -3.5, -0.7), 0.06),
    "newton_leipnik": Flow(_newton_leipnik, (0.349, 0, -0.16), 0.2),
}


def _simulate(flow: Flow, seed: int) -> dict[str, np.ndarray]:
    starts = flow.start + 1e-3 * np.random.default_rng(seed).standard_normal((2, len(flow.start)))
    rows, step = SETTLING_ROWS + ROWS, 1.0001 * flow.dt / flow.substeps
    states = integrate(lambda x, _: np.array(flow.rate(*x)), starts, flow.dt, rows, step)
    return {"states": states[:, SETTLING_ROWS:]}


def records(name: str, view: str, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The record to learn from, the one to start forecasts from, and that one without noise."""
    flow = FLOWS[name]
    key = {"name": name, "seed": seed, "dt": flow.dt, "start": list(flow.start)}
    clean = cached("Flow", key, lambda: _simulate(flow, seed))["states"]
    if view.startswith("sensor"):
        clean = clean[..., :1]
    measured = clean
    if view.endswith("noisy"):
        noise = np.random.default_rng(seed + 1).standard_normal(clean.shape)
        measured = clean + NOISE * clean[0].std(0) * noise
    return measured[0], measured[1], clean[1]


def two_wells(seed: int = 0, tilt: float = 0.0, count: int = 12) -> tuple[list[np.ndarray], float]:
    """x'' = tilt + x - x^3 + (0.9 - x^2) x' / 2, by a noisy sensor of x; and its time step.

    Without a tilt, a saddle at 0 and a well at each of -1 and 1 lie inside one limit cycle.
    """

    def rate(state: np.ndarray, _: int) -> np.ndarray:
        x, v = state
        return np.array([v, tilt + x - x**3 + 0.5 * (0.9 - x * x) * v])

    rng, dt = np.random.default_rng(seed), 0.1
    starts = rng.uniform([-1.6, -0.8], [1.6, 0.8], (count, 2))
    x = integrate(rate, starts, dt, 600)[..., :1]
    return list(x + TRANSIENT_NOISE * x.std() * rng.standard_normal(x.shape)), dt


def resonant_decays(
    seed: int = 0, ratio: int = 2, count: int = 12
) -> tuple[list[np.ndarray], float]:
    """Two modes, one `ratio` times as fast as the other, by one noisy sensor; and its time step."""

    def rate(state: np.ndarray, _: int) -> np.ndarray:
        x, v, y, w = state
        first = -x - 0.02 * v - 0.05 * ratio * x ** (ratio - 1) * y
        return np.array([v, first, w, -0.99 * ratio**2 * y - 0.04 * w - 0.05 * x**ratio])

    rng, dt = np.random.default_rng(seed), 0.2
    starts = rng.uniform([0, 0.5, 0, 0.3], [0, 1.0, 0, 1.5], (count, 4))
    x = integrate(rate, starts, dt, 1000, 0.05) @ [[0], [1], [0], [0.7]]
    return list(x + TRANSIENT_NOISE * x.std() * rng.standard_normal(x.shape)), dt


TRANSIENTS: dict[str, Callable[[int], tuple[list[np.ndarray], float]]] = {
    "decay_1_2": partial(resonant_decays, ratio=2, count=16),
    "decay_1_3": partial(resonant_decays, ratio=3, count=16),
    "wells": partial(two_wells, count=16),
    "tilted_wells": partial(two_wells, tilt=0.1, count=16),
}
NAMES = [*FLOWS, *TRANSIENTS]
HALVES = {"developed": NAMES[0::2], "reported": NAMES[1::2]}
