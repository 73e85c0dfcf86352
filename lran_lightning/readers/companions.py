"""The times, inputs and names that go with a state read from variables."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np

from ..data.trajectories import CHUNK_VALUES
from ..errors import LRANError
from . import variables as choose
from .axes import Axes
from .containers import Variables
from .dates import decode_times
from .names import some
from .options import FileOptions
from .stored import blank_out
from .streaming import State


def positions(state: State, entries: list[str], option: str) -> list[int]:
    """The channels that an option gives by position."""
    count = state.shape[2]
    for entry in entries:
        if (
            len(state.shape) > 3
            or not re.fullmatch(r"-?\d+", entry)
            or not -count <= int(entry) < count
        ):
            raise LRANError(
                f"--data.{option} {entry} is not a position in a state of shape {state.shape[2:]}. "
                "Give positions from 0 in a state with one axis, or use --data.variable."
            )
    return [int(entry) % count for entry in entries]


def columns_of(states: list[State], entries: list[str], option: str) -> list[np.ndarray]:
    """Some channels of every trajectory, read in pieces."""
    found = []
    for state in states:
        narrow = replace(state, columns=positions(state, entries, option))
        step = max(1, CHUNK_VALUES // (state.shape[0] * state.shape[2]))
        pieces = [narrow.read(rows=slice(k, k + step)) for k in range(0, state.shape[1], step)]
        found += list(np.concatenate(pieces, axis=1))
    return found


def times_of(
    found: Variables, name: str, states: list[State]
) -> tuple[list[np.ndarray], str | None, datetime | None]:
    """The times of every trajectory, their unit and their origin."""
    time = choose.require(found, name, "time")
    raw = [time.load(k).ravel() for k in range(len(time.parts))]
    values, unit, origin = decode_times(
        np.concatenate(raw), time.attrs.get("units"), time.attrs.get("calendar")
    )
    stated = choose.scalar(found, "time_origin")
    if origin is None and isinstance(stated, str):
        unit, origin = "s", datetime.fromisoformat(stated)
    parts = np.split(values, np.cumsum([len(part) for part in raw[:-1]], dtype=int))
    parts *= len(states) // len(parts)
    rows = [
        np.broadcast_to(part.reshape(-1, state.shape[1]), state.shape[:2])
        for part, state in zip(parts, states, strict=True)
    ]
    return [row for block in rows for row in block], unit, origin


def inputs_of(
    found: Variables, name: str, states: list[State], axes: Axes, options: FileOptions
) -> list[np.ndarray]:
    """One input variable as `(time, inputs)` for every trajectory."""
    if is_position(found, name):
        return columns_of(states, [name], "inputs")
    variable = choose.require(found, name, "inputs")
    mismatch = LRANError(
        f"The inputs {name!r} {variable} do not match the state's "
        f"{some(dict.fromkeys(state.shape[1] for state in states), 4)} snapshots in "
        f"{sum(state.shape[0] for state in states)} trajectories. Give one row per snapshot."
    )
    if len(variable.parts) != len(states):
        raise mismatch
    rows = []
    for k, state in enumerate(states):
        values = blank_out(variable.load(k) * 1.0, options.missing_value)
        count, length = state.shape[:2]
        others = [Axes(j) for j in range(values.ndim)] if count == 1 else [Axes(1, 0), Axes(0, 1)]
        for own in (axes, *others):
            if max(own.time or 0, own.trajectory or 0) < values.ndim:
                view = own.view(values, flipped=False)
                if view.shape[:2] in ((count, length), (count, length - 1)):
                    break
        else:
            raise mismatch
        block = view.read(slice(None), slice(None)).reshape(*view.shape[:2], -1)
        # The last input acts on nothing, so simulations often leave it out.
        padding = ((0, 0), (0, length - block.shape[1]), (0, 0))
        rows += list(np.pad(block, padding, constant_values=np.nan))
    return rows


def channel_names_of(found: Variables, names: list[str], state: State) -> list[str] | None:
    """The names of stacked variables, or those that a forecast file states."""
    if len(names) > 1:
        return names if len(names) == state.shape[2] else None
    stated = found.get("channel_names")
    if stated and stated.kind == "U":
        labels = [str(v).rstrip() for k in range(len(stated.parts)) for v in stated.load(k).ravel()]
        return labels if len(labels) == state.shape[2] else None
    return None


def is_position(found: Variables, entry: str) -> bool:
    """Whether an option's entry is a channel of the state instead of a variable."""
    return bool(re.fullmatch(r"-?\d+", entry)) and entry not in found
