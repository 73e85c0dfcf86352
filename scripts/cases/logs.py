"""A nonlinear plant from logs with jittered stamps and slower inputs, against an even log."""

import sys
from argparse import Namespace

import numpy as np
import pandas as pd
from tools.recorded import note_error
from tools.runs import chosen

import lran_lightning as lran

DT, ROWS, TEST_ROWS = 0.1, 2000, 1000
SLOWER = 5  # Samples for each value of the input.
JITTER = 0.25  # In steps, to either side.
NOISE = 0.01  # Of the sensor, relative to the signal's spread.
TARGET = 1.5  # Times the error of even samples.
PARTS = "jitter", "sparse", "late"


def rates(state: np.ndarray, force: float) -> np.ndarray:
    """A Duffing oscillator with a hardening spring."""
    x, v = state
    return np.array([v, force - 0.8 * v - 4 * x - 4 * x**3])


def position(times: np.ndarray, force: pd.Series) -> np.ndarray:
    """By Runge-Kutta steps that end wherever the force changes."""
    events = np.union1d(times, force.index)
    acting = force.to_numpy()[force.index.searchsorted(events, side="right") - 1]
    states = [np.zeros(2)]
    for step, value in zip(np.diff(events) / 3, acting, strict=False):
        state = states[-1]
        for _ in range(3):
            a = rates(state, value)
            b = rates(state + step / 2 * a, value)
            c = rates(state + step / 2 * b, value)
            state = state + step / 6 * (a + 2 * b + 2 * c + rates(state + step * c, value))
        states.append(state)
    return np.array(states)[events.searchsorted(times), 0]


def logged(kind: str, rows: int, seed: int, noise: float) -> tuple[pd.DataFrame, pd.Series]:
    """The sensor's table and the force.

    "jitter" takes the samples at their stamps, and has the force on an even clock. In "sparse"
    the force changes with every fifth sample. In "late" only the stamps jitter.
    """
    rng = np.random.default_rng(seed)
    even, levels = DT * np.arange(rows), rng.uniform(-4, 4, rows // SLOWER)
    stamps = even + DT * rng.uniform(-JITTER, JITTER, rows)
    stamps[0], errors = 0, rng.normal(size=rows)
    stamps = even if kind == "even" else stamps
    taken = even if kind == "late" else stamps
    changes = (stamps if kind == "sparse" else even)[::SLOWER]
    force = pd.Series(levels, pd.Index(changes, name="time"), name="force")
    x = position(taken, force)
    return pd.DataFrame({"x": x + noise * x.std() * errors}, pd.Index(stamps, name="time")), force


def free_run_error(kind: str, seed: int) -> float:
    """Of a default fit, over an even record without noise, relative to that record's spread."""
    table, force = logged(kind, ROWS, seed, NOISE)
    data, inputs = (table.join(force), ["force"]) if kind == "sparse" else (table, force)
    model = lran.fit(data, inputs=inputs, dynamics="nonlinear", seed=seed, verbose=False)
    test, force = logged("even", TEST_ROWS, seed + 100, 0.0)
    start = 100
    forecast = model.forecast(test.iloc[:start], TEST_ROWS - start, inputs=force)
    truth = test.iloc[start:].to_numpy()
    return float(np.sqrt(np.mean((forecast.to_numpy() - truth) ** 2)) / truth.std())


def run(options: Namespace) -> None:
    even = free_run_error("even", options.seed)
    note_error("logs/even/error", even, options.seed)
    missed = []
    for kind in chosen(options, PARTS):
        error = free_run_error(kind, options.seed)
        note_error(f"logs/{kind}/error", error, options.seed)
        print(f"{kind}: {error:.3g}, against {even:.3g} from even samples")
        if error > TARGET * even:
            missed.append(kind)
    if missed:
        sys.exit(f"More than {TARGET} times the error of even samples: {', '.join(missed)}")
