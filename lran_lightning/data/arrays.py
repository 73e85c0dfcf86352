"""Arrays and tables given in Python, as trajectories."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..errors import LRANError, warn
from .fields import from_xarray
from .frames import from_pandas
from .orientation import doubt
from .parameters import for_each_record, parts_by_value
from .trajectories import Labels, Mapped, Splits, Trajectory
from .values import as_array, is_a, is_dated, packing, seconds, unmasked


def is_labelled(data: Any) -> bool:
    return is_a(data, "pandas", "DataFrame", "Series") or is_a(
        data, "xarray", "DataArray", "Dataset"
    )


def labelled_records(
    data: Any,
    time: str | None = None,
    inputs: Sequence[str] = (),
    only: list[str] | None = None,
    state: Any = None,
) -> list[Trajectory]:
    """The records in one pandas or xarray object; see `from_pandas` and `record_dimensions`."""
    if is_a(data, "pandas", "DataFrame", "Series"):
        records = from_pandas(data, time, list(inputs), only)
    else:
        records = from_xarray(data, time, list(inputs), only, state)
    if not records:
        raise LRANError("The table is empty. Give at least one row.")
    return records


def input_table(inputs: Any, only: list[str] | None = None) -> tuple[np.ndarray, Labels]:
    """The values `(time, inputs)` of labelled inputs, and their labels."""
    record, *more = (
        [inputs] if isinstance(inputs, Trajectory) else labelled_records(inputs, only=only or [])
    )
    if more:
        raise LRANError(f"Expected the inputs of one record, received those of {len(more) + 1}.")
    own, values = record.labels or Labels(), np.asarray(record.states[:])
    values = values.reshape(len(values), prod(values.shape[1:]))
    flat = len(record.states.shape) == 2
    names, units = (own.channel_names, own.channel_units) if flat else (None, None)
    return values, replace(own, input_names=names, input_units=units, lone_input=own.lone)


def _is_many(data: Any) -> bool:
    if isinstance(data, Sequence):
        first = data[0] if len(data) else None
        return (
            first is None
            or isinstance(first, Trajectory)
            or is_labelled(first)
            or np.ndim(first) > 0
        )
    return np.ndim(data) > 2


def _states(data: Any) -> Any:
    dtype = getattr(data, "dtype", None)
    numeric = isinstance(dtype, np.dtype) and dtype.kind in "biufc"
    if numeric and not isinstance(data, np.ndarray) and len(data.shape) > 1:  # On disk.
        attrs = packing(data)
        masks = attrs or hasattr(data, "set_auto_mask")
        return Mapped(data, partial(unmasked, attrs=attrs)) if masks else data
    states = as_array(data, "A trajectory")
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


def _at_stamps(values: np.ndarray, own: Labels, states: Labels) -> np.ndarray:
    """The rows of labelled inputs at the states' stamps, if both have comparable ones."""
    if own.stamps is None or states.stamps is None or own.stamps.equals(states.stamps):
        return values
    timed = own.indexed and states.indexed
    if own.indexed == states.indexed and own.stamps.is_unique:
        rows = own.stamps.get_indexer(states.stamps)
        if (rows[:-1] >= 0).all():
            return values[rows]
    count = min(len(own.stamps), len(states.stamps))
    if timed and count > 1:
        first, second = own.stamps[:count], states.stamps[:count]
        if is_dated(first) and is_dated(second):
            first, second = seconds(first, second[0]), seconds(second)
        if (
            is_dated(first)
            or is_dated(second)
            or np.abs(first - second).max() > 0.05 * np.ptp(second) / count
        ):
            raise LRANError(
                f"The inputs' times ({own.stamps[0]} to {own.stamps[-1]}) do not hold those of the "
                f"states ({states.stamps[0]} to {states.stamps[-1]}). Resample them to the same."
            )
    return values


def _completed(given: Trajectory, times: Any, inputs: Any) -> Trajectory:
    """A checked copy, with these times and inputs instead of its own."""
    record = Trajectory(_states(given.states), parameters=given.parameters, labels=given.labels)
    times, inputs = (
        given.times if times is None else times,
        given.inputs if inputs is None else inputs,
    )
    if times is not None:
        labels = record.labels
        if np.ndim(times) == 1 and is_dated(times):
            times = seconds(times.values if is_a(times, "xarray", "DataArray") else times)
            record.labels = replace(labels or Labels(), time_unit="s")
        elif labels is not None and times is not given.times:
            record.labels = replace(labels, time_unit=None, indexed=False)
        record.times = _aligned(times, record, "times")
    if is_labelled(inputs) or isinstance(inputs, Trajectory):
        inputs, own = input_table(inputs)
        labels = record.labels or Labels()
        inputs = _at_stamps(inputs, own, labels)
        record.labels = replace(
            labels, input_names=own.input_names, input_units=own.input_units, lone_input=own.lone
        )
    if inputs is not None:
        record.inputs = _aligned(inputs, record, "inputs")
    return record


def _names(option: Any) -> list[str]:
    """The columns or variables that `times` or `inputs` name, if that is what they do."""
    names = [option] if isinstance(option, str) else option
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return list(names) if listed else []


def _records(item: Any, time: str | None, inputs: list[str], names: list[str]) -> list[Trajectory]:
    """`names` are those of the parameters."""
    given = item if isinstance(item, Trajectory) else Trajectory(item)
    if is_labelled(given.states):
        time, inputs = next(iter(_names(given.times)), time), _names(given.inputs) or inputs
        own = [None if _names(part) else part for part in (given.times, given.inputs)]
        parts: Any = [(given.states, given.parameters)]
        if names := _names(given.parameters) or names:
            parts = parts_by_value(given.states, names)
        return [
            _completed(replace(record, parameters=values), *own)
            for part, values in parts
            for record in labelled_records(part, time, inputs)
        ]
    if time or inputs or (names and given.parameters is None):
        raise LRANError(
            "times, inputs and parameters can name columns of tables only. Give their values."
        )
    return [given]


def _each(values: Any, name: str, count: int, single: bool) -> Sequence[Any]:
    """The times or the inputs of each of `count` records."""
    if values is None:
        return [None] * count
    if single:
        return [values]
    if name == "inputs" and is_labelled(values):
        values = labelled_records(values, only=[])
        values = values * count if len(values) == 1 else values
    elif is_a(values, "pandas", "DataFrame"):
        values = values.to_numpy()
    elif name == "times" and np.ndim(next(iter(values), 0) if np.iterable(values) else 0) == 0:
        return [values] * count
    if len(values) != count:
        raise LRANError(f"Expected {name} for {count} trajectories, got {len(values)}.")
    return values


def as_trajectories(
    data: Any, times: Any = None, inputs: Any = None, parameters: Any = None
) -> list[Trajectory]:
    """Read `(time, channels)`, `(trajectory, time, *state)`, a table, or a list of records.

    `times` and `inputs` are laid out alike, or name a table's columns. One vector of times may
    serve all trajectories. `parameters` have a row for each record, or name columns too.
    """
    single = isinstance(data, Trajectory) or is_labelled(data) or not _is_many(data)
    if single:
        data = [data]
    elif hasattr(data, "detach") or (not isinstance(data, Sequence) and packing(data)):
        data = as_array(data, "trajectories")
    if (
        isinstance(data, Sequence)
        and data
        and not (isinstance(data[0], Trajectory) or is_labelled(data[0]))
    ):
        rows = len(data[0]) if np.ndim(data[0]) == 1 else len(data)
        if rows < len(data) and all(len(item) == rows for item in data):
            raise LRANError(
                f"Received a list of {len(data)} vectors of length {rows}. If they are snapshots, "
                "np.stack them; if trajectories of one channel, give each the shape (time, 1)."
            )
    time, names = times if isinstance(times, str) else None, _names(inputs)
    records = [r for item in data for r in _records(item, time, names, _names(parameters))]
    if parameters is not None and not _names(parameters):
        each = zip(records, for_each_record(parameters, len(records)), strict=True)
        records = [replace(record, parameters=values) for record, values in each]
    single = single and len(records) == 1
    each_times = _each(None if time else times, "times", len(records), single)
    each_inputs = _each(None if names else inputs, "inputs", len(records), single)
    return [_completed(r, each_times[k], each_inputs[k]) for k, r in enumerate(records)]


def as_splits(
    data: Any, times: Any, inputs: Any, validation: Any, test: Any, parameters: Any = None
) -> Splits:
    """The arguments of `fit`. Held-out data bring their times and inputs as a `Trajectory`.

    Names of columns hold for them too.
    """
    named = (
        times if isinstance(times, str) else None,
        _names(inputs) or None,
        _names(parameters) or None,
    )
    val, test = (
        [] if part is None else as_trajectories(part, *named) for part in (validation, test)
    )
    train = as_trajectories(data, times, inputs, parameters)
    # Times or inputs of the right length show that the axis is meant.
    if train and times is None and inputs is None and (text := doubt(data)):
        train[0].labels = train[0].labels or Labels()
        warn(text, train[0].labels.notes)
    return Splits(train, val, test)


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
