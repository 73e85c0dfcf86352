"""pandas tables as trajectories."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..errors import LRANError, warn
from .trajectories import Labels, Trajectory
from .values import as_array, is_a, is_dated, seconds

_TIME = re.compile(
    r"(?:t|times?|time_?stamps?|dates?|date_?time|(?:valid|elapsed|sim)[_ ]?time|seconds|years?)"
    r"(?:\s*[(\[](?P<unit>.+)[)\]]|_(?P<suffix>[mun]?s|sec|min|h))?",
    re.IGNORECASE,
)


def names_time(name: Any) -> bool:
    return isinstance(name, str) and _TIME.fullmatch(name.strip()) is not None


def name_of(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def stamped(labels: Labels, stamps: Any, unit: str | None = None) -> np.ndarray | None:
    """The times that a pandas index tells, if any. What else it tells goes into `labels`."""
    labels.stamps = stamps
    if len(stamps) and isinstance(stamps[0], str):
        import pandas as pd

        try:
            stamps = labels.stamps = pd.to_datetime(stamps, format="ISO8601")
        except ValueError:
            if names_time(stamps.name):
                raise LRANError(
                    f"{stamps.name!r} holds text such as {stamps[0]!r}. Convert it with "
                    "pandas.to_datetime or to_numeric."
                ) from None
            return None
    if is_dated(stamps):
        labels.time_unit, labels.indexed = "s", True
        return seconds(stamps)
    values = as_array(stamps.to_series(), "The index")
    if stamps.dtype.kind in "iu" and not names_time(stamps.name):  # Probably row numbers.
        steps = np.diff(values.astype(np.int64))
        if len(steps) and np.ptp(steps) or (steps <= 0).any():
            labels.rows = values.astype(np.int64)
            return None
        if (steps == 1).all():
            return None
    found = _TIME.fullmatch(str(stamps.name).strip())
    labels.time_unit = unit or (found and (found["unit"] or found["suffix"])) or None
    labels.indexed = True
    return values.astype(np.float64)


def _time_column(frame: Any, channels: Collection[str]) -> Any:
    """The label of a column of dates, or of one that is called time and rises."""
    for label, column in frame.items():
        if name_of(label) in channels:
            continue
        if is_dated(column):
            return label
        if names_time(label):
            if column.dtype.kind not in "iuf":
                return label if column.dtype.kind == "O" else None
            steps = np.diff(as_array(column, "times"))
            even = len(steps) > 1 and np.ptp(steps) < 1e-3 * steps.mean()
            # A capital T is as often a temperature, and a small one may be anything.
            if (
                even
                or (label[0] != "T" or label[1:2].isalpha())
                and (label != "t" or (steps > 0).all())
            ):
                return label
    return None


def _columns(frame: Any) -> tuple[np.ndarray, list[str] | None, list[str] | None]:
    """Values, names and units. Columns that are merely numbered have no names."""
    labels = list(frame.columns)
    if not labels:
        raise LRANError("The table has no column left for the state. Give at least one.")
    if set(labels) == set(range(len(labels))):
        return as_array(frame[sorted(labels)], "The table"), None, None
    names = list(map(name_of, labels))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise LRANError(f"Two columns are called {twice!r}. Give each its own name.")
    given = frame.attrs.get("units")
    each = given if isinstance(given, Mapping) else dict.fromkeys(labels, given)
    units = [unit if isinstance(unit := each.get(label), str) else "" for label in labels]
    return as_array(frame, "The table"), names, units if any(units) else None


def _require(frame: Any, names: Collection[str]) -> None:
    if missing := [name for name in names if name not in frame.columns]:
        raise LRANError(f"The table has no column {missing[0]!r}; it has {list(frame.columns)}.")


def _doubt_counters(states: np.ndarray, labels: Labels) -> None:
    if len(states) < 10 or states.shape[1] < 2 or states.dtype.kind not in "iuf":
        return
    steps = np.diff(states.astype(np.float64), axis=0)
    steady = np.flatnonzero(np.ptp(steps, axis=0) < 1e-6 * steps.mean(0))
    if len(steady) and labels.channel_names:
        name = labels.channel_names[steady[0]]
        warn(
            f"Column {name!r} rises in even steps, but is taken as a channel. If it is time or "
            f"a counter, give times={name!r} or leave it out.",
            labels.notes,
        )


def _record(frame: Any, labels: Labels, inputs: list[str], only: list[str] | None) -> Trajectory:
    times, acting = stamped(labels, frame.index), None
    if inputs:
        acting, labels.input_names, labels.input_units = _columns(frame[inputs])
        frame, acting = frame.drop(columns=inputs), acting.astype(np.float64)
    if only and set(only) <= set(map(name_of, frame.columns)):
        frame = frame.loc[:, [name_of(label) in only for label in frame.columns]]
    states, labels.channel_names, labels.channel_units = _columns(frame)
    if only is None:
        _doubt_counters(states, labels)
    return Trajectory(states, times, acting, labels=labels)


def from_pandas(
    table: Any, time: str | None, inputs: list[str], only: list[str] | None = None
) -> list[Trajectory]:
    """One record, or one for each label of a MultiIndex's other levels.

    Args:
        table: A DataFrame or a Series.
        time: The column or level of the times, if the user named one.
        inputs: The columns that are control inputs.
        only: For a fitted model, the columns that it needs; others may hold anything.
    """
    lone = is_a(table, "pandas", "Series")
    frame, notes, named = table.to_frame() if lone else table, [], time
    _require(frame, inputs)
    if time is None and not lone:
        column = _time_column(frame, [*inputs, *(only or ())])
        if column is not None and frame.index.nlevels == 1 and is_dated(frame.index):
            frame = frame.drop(columns=[column])
            notes.append(f"The index gives the times, and column {column!r} is left out.")
        elif column is not None and frame.shape[1] > 1:
            time = column
            notes.append(f"Column {column!r} gives the times.")
    if time is not None and time not in frame.index.names:
        _require(frame, [time])
        frame = frame.set_index(time, append=frame.index.nlevels > 1)
    frames = [frame]
    if (count := frame.index.nlevels) > 1:
        names = list(frame.index.names)
        timely = [
            i for i in range(count) if names_time(names[i]) or is_dated(frame.index.levels[i])
        ]
        level = names.index(time) if time is not None else (timely or [count - 1])[-1]
        others = [i for i in range(count) if i != level]
        groups = frame.groupby(level=others if count > 2 else others[0], sort=False, dropna=False)
        frames = [group.droplevel(others) for _, group in groups]
        notes.append(f"The table's index holds {len(frames)} records.")
    if time is not None and not names_time(time):  # So that whole numbers count as times too.
        frames = [
            f.set_axis(f.index.astype(float)) if f.index.dtype.kind in "iu" else f for f in frames
        ]
    return [
        _record(f, Labels(time_column=named, lone=lone, notes=list(notes)), inputs, only)
        for f in frames
    ]
