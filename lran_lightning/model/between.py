"""Forecasts between the steps of a discrete model that was trained on uneven samples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.interpolation import NODES, Samples, fit_kinks
from ..data.schedule import Schedule
from ..data.values import as_array
from ..errors import LRANError


def steps_to(elapsed: np.ndarray) -> int:
    """The whole steps that reach these times, which count steps since the present."""
    return max(1, int(np.ceil(elapsed.max() - 1e-9)))


def inputs_on_steps(inputs: Any, rows: int, elapsed: np.ndarray) -> np.ndarray:
    """Inputs that act between the `elapsed` times, as the means of whole steps.

    The history has so many `rows`, and its inputs come first.
    """
    values = as_array(inputs, "inputs").astype(np.float64)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim == 3:
        return np.stack([inputs_on_steps(own, rows, elapsed) for own in values])
    needed = rows - 1 + len(elapsed)
    if values.ndim != 2 or len(values) < needed:
        raise LRANError(f"Expected {needed} rows of inputs, received shape {values.shape}.")
    schedule = Schedule(np.append(0, elapsed[:-1]), values[rows - 1 : needed], np.inf)
    later = schedule.means(np.arange(steps_to(elapsed) + 1.0), slack=1e-9)
    return np.concatenate([values[: rows - 1], later])


def forecast_at(
    predict: Callable[..., np.ndarray],
    history: np.ndarray,
    inputs: np.ndarray | None,
    elapsed: np.ndarray,
) -> np.ndarray:
    """`(batch, times, *state)` from histories `(batch, time, *state)` and inputs for each step."""
    steps, present = steps_to(elapsed), history.shape[1] - 1
    steps = max(steps, NODES - 1) if inputs is None else steps
    paths = np.concatenate([history[:, -1:], predict(history, steps, inputs=inputs)], axis=1)
    times, results = np.arange(steps + 1.0), []
    for k, path in enumerate(paths):
        schedule = None
        if inputs is not None:
            own = inputs[k] if inputs.ndim == 3 else inputs
            schedule = Schedule(times[:-1], own[present : present + steps], np.inf)
        samples = Samples(times, path.reshape(len(path), -1), schedule, 1.0)
        results.append(samples.at(elapsed, fit_kinks([samples])[0], None))
    return np.stack(results).reshape(len(paths), len(elapsed), *paths.shape[2:])
