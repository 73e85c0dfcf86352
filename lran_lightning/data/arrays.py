"""Arrays given in Python, as trajectories."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from ..errors import LRANError
from .trajectories import Splits, Trajectory


def as_array(value: Any, name: str) -> np.ndarray:
    """A numeric array from anything array-like. Masked entries become NaN."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise LRANError(f"{name} is ragged. Give arrays whose rows have one shape.") from None
    if array.dtype.kind not in "biufc":
        raise LRANError(f"{name} holds {array.dtype} values. Give numbers.")
    return array


def _is_many(data: Any) -> bool:
    if isinstance(data, Sequence):
        return len(data) == 0 or isinstance(data[0], Trajectory) or np.ndim(data[0]) > 0
    return np.ndim(data) > 2


def _states(data: Any) -> Any:
    dtype = getattr(data, "dtype", None)
    numeric = isinstance(dtype, np.dtype) and dtype.kind in "biufc"
    on_disk = numeric and not isinstance(data, np.ndarray)
    states = data if on_disk and len(data.shape) > 1 else as_array(data, "A trajectory")
    if not states.shape:
        raise LRANError("A trajectory is a single number. Give an array (time, *state).")
    return states if len(states.shape) > 1 else states[:, None]


def _aligned(values: Any, trajectory: Trajectory, name: str) -> np.ndarray:
    array = as_array(values, name)
    if array.dtype.kind == "c":
        raise LRANError(f"{name} are complex. Give real numbers.")
    array = np.atleast_1d(array).astype(np.float64)
    if name == "inputs":
        array = array.reshape(len(array), prod(array.shape[1:]))
        if len(array) == len(trajectory) - 1:  # The last row acts on nothing.
            array = np.concatenate([array, array[-1:]])
    if len(array) != len(trajectory) or (name == "times" and array.ndim != 1):
        raise LRANError(
            f"Expected {name} with one row for each of {len(trajectory)} snapshots, "
            f"received shape {array.shape}."
        )
    return array


def as_trajectories(data: Any, times: Any = None, inputs: Any = None) -> list[Trajectory]:
    """Read `(time, channels)`, `(trajectory, time, *state)` or a list of `(time, *state)`.

    `times` and `inputs` are laid out alike; one vector of times may serve all trajectories.
    """
    if isinstance(data, Trajectory) or not _is_many(data):
        data = [data]
        times = None if times is None else [times]
        inputs = None if inputs is None else [inputs]
    elif hasattr(data, "detach"):
        data = as_array(data, "trajectories")
    if isinstance(data, Sequence) and data and not isinstance(data[0], Trajectory):
        rows = len(data[0]) if np.ndim(data[0]) == 1 else len(data)
        if rows < len(data) and all(len(item) == rows for item in data):
            raise LRANError(
                f"Received a list of {len(data)} vectors of length {rows}. If they are snapshots, "
                "np.stack them; if trajectories of one channel, give each the shape (time, 1)."
            )
    if times is not None and np.ndim(times[0]) == 0:
        times = [times] * len(data)
    for name, values in ("times", times), ("inputs", inputs):
        if values is not None and len(values) != len(data):
            raise LRANError(f"Expected {name} for {len(data)} trajectories, got {len(values)}.")

    trajectories = []
    for index, item in enumerate(data):
        given = item if isinstance(item, Trajectory) else Trajectory(item)
        trajectory = Trajectory(_states(given.states))
        own_times = given.times if times is None else times[index]
        own_inputs = given.inputs if inputs is None else inputs[index]
        if own_times is not None:
            trajectory.times = _aligned(own_times, trajectory, "times")
        if own_inputs is not None:
            trajectory.inputs = _aligned(own_inputs, trajectory, "inputs")
        trajectories.append(trajectory)
    return trajectories


def as_splits(data: Any, times: Any, inputs: Any, validation: Any, test: Any) -> Splits:
    """The arguments of `fit`. Held-out data bring their times and inputs as a `Trajectory`."""
    val, test = ([] if part is None else as_trajectories(part) for part in (validation, test))
    return Splits(as_trajectories(data, times, inputs), val, test)


def check_alike(trajectories: Sequence[Trajectory]) -> None:
    """Refuse trajectories that differ in their state shape or their inputs."""

    def layout(trajectory: Trajectory) -> tuple[tuple[int, ...], int]:
        inputs = trajectory.inputs
        return tuple(trajectory.states.shape[1:]), 0 if inputs is None else inputs.shape[1]

    shape, inputs = layout(trajectories[0])
    for index, trajectory in enumerate(trajectories):
        if (found := layout(trajectory)) != (shape, inputs):
            raise LRANError(
                f"Trajectory {index} has states of shape {found[0]} and {found[1]} inputs; the "
                f"first has {shape} and {inputs}. Put time first and make the rest agree."
            )
