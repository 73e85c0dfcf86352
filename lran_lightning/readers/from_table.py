"""Trajectories from a table."""

from math import prod

import numpy as np

from ..data.sampling import check_stamps
from ..data.trajectories import Trajectory
from ..errors import LRANError
from . import table_layout as layout
from .cells import is_missing
from .names import some
from .options import FileOptions, listed
from .recording import Expected, Part
from .stamps import Stamps, stamps_of
from .stored import blank_out
from .table import UNNAMED, Column, Table


def from_table(table: Table, options: FileOptions, like: Expected | None, notes: list[str]) -> Part:
    """Give each column its role: state, input, time, trajectory id, or none."""
    if options.columns is not None and options.variable is not None:
        raise LRANError("For a table, set --data.columns or --data.variable, not both.")
    hints = like.options if like else FileOptions()
    state = table.select(options.columns, "columns") or table.select(options.variable, "variable")
    inputs = table.select(options.inputs, "inputs")
    time = table.select(options.time, "time")
    ids = table.select(options.trajectory, "trajectory")
    held_out = [
        column
        for name in ("val_variable", "test_variable", "val_inputs", "test_inputs")
        if getattr(options, name.split("_")[0] + "_path") is None
        for column in table.select(getattr(options, name), name)
    ]
    # Without names, a table exactly as wide as the state has no room for time or ids.
    bare = like is not None and not table.named and len(table.columns) == prod(like.state_shape)
    if like and not bare:
        state = state or _by_name(table, like)
        inputs = inputs or _all_present(table, like.input_names)
        if options.time is None:
            time = [c for c in _all_present(table, listed(hints.time)) if c not in state]
        if options.trajectory is None:
            ids = _all_present(table, listed(hints.trajectory))

    def free() -> list[Column]:
        taken = {*state, *inputs, *time, *ids, *held_out}
        return [column for column in table.columns if column not in taken]

    rows = np.arange(len(table.lines))
    if options.trajectory is None and not ids:
        ids = layout.id_columns(free())
    if options.time is None and not time and not bare:
        first = next((column for column in table.columns if column not in ids), None)
        # A first column is time only if it leaves a state.
        lone = first if first in free() and len(free() + state) > 1 else None
        time = layout.time_columns(free(), layout.group_rows(ids, rows), lone, notes)
        if like and not (state or time or table.named) and len(rows) < 3:
            # Too short to show even steps, but one column too wide.
            time = free()[:1] if len(free()) == prod(like.state_shape) + 1 else []
    stamps = stamps_of(time, options, hints, notes) if time else None
    rows = _placed_rows(table, stamps, ids, notes)
    if stamps and options.trajectory is None:
        if not layout.increases(stamps.values, [rows]):
            ids = ids or layout.separating_column(free(), stamps.values, rows)
        elif ids and ids[0].kind == "number":
            groups = layout.group_rows(ids, rows)
            # Scattered along one clock, `id` is a measurement, such as a motor's current.
            ids = ids if layout.is_orderly([g for g in groups if len(g) > 1]) else []
    groups = layout.trajectory_rows(ids, rows, stamps, notes)
    if time and options.time is None:
        notes.append(f"Time is column {' + '.join(repr(column.name) for column in time)}.")
    if ids and options.trajectory is None:
        notes.append(f"Column {some(repr(column.name) for column in ids)} separates trajectories.")

    dt = None
    for column in free():
        if (step := layout.stated_step(column)) and not bare:
            dt = step
            held_out.append(column)
            notes.append(f"Column {column.name!r} gives dt = {dt:g}.")
    state = state or _state_columns(free(), groups, like, bare, notes)
    if not (time or like or options.time_axis is not None) and len(state) > len(rows):
        notes.append("Each row is a snapshot; if each column is one, set --data.time_axis 1.")
    states = _matrix(state, options.missing_value)
    names: list[str] | None = [column.name for column in state]
    if like and len(like.state_shape) > 1 and len(state) == prod(like.state_shape):
        states, names = states.reshape(-1, *like.state_shape), None
    controls = _matrix(inputs, options.missing_value) if inputs else None
    if stamps:
        order = np.concatenate(groups)
        starts = np.cumsum([0] + [len(group) for group in groups[:-1]])
        try:
            check_stamps(stamps.values[order], starts, lambda k: f"line {table.lines[order[k]]}")
        except LRANError as error:
            raise LRANError(
                f"{error} The time column is {time[0].name!r}; see --data.time and "
                "--data.trajectory."
            ) from None
    trajectories = [
        Trajectory(
            states[group],
            stamps.values[group] if stamps else None,
            None if controls is None else controls[group],
        )
        for group in groups
    ]
    resolved = FileOptions(
        # Hundreds of names would bury the rest of a config, and are found the same way again.
        columns=[column.name for column in state] if len(state) <= 50 else None,
        time=time[0].name if len(time) == 1 else None if time else "none",
        trajectory=[column.name for column in ids] or None,
        sheet=table.sheet,
        decimal="comma" if state[0].decimal == "," else None,
        date_format=stamps.date_format if stamps else None,
    )
    unit, origin = (stamps.unit, stamps.origin) if stamps else (None, None)
    return Part(trajectories, resolved, names, [c.name for c in inputs] or None, dt, unit, origin)


def _all_present(table: Table, names: list[str] | None) -> list[Column]:
    found = [column for name in names or () if (column := table.find(name))]
    return found if len(found) == len(names or ()) else []


def _by_name(table: Table, like: Expected) -> list[Column]:
    """The model's channels. Nothing if either side has no names, so that positions decide."""
    names = like.channel_names
    if not names or len(like.state_shape) > 1:
        return []
    if not table.named and names[0] == "column_0" and len(table.columns) == len(names) + 1:
        return []  # The training table had no time column, but this one may.
    found = _all_present(table, names)
    if not found and table.named and not all(map(UNNAMED.fullmatch, names)):
        raise LRANError(
            f"Expected the columns {some(names)}, but "
            f"{some(name for name in names if not table.find(name))} is not among "
            f"{some(column.name for column in table.columns)}. Rename them, or list the right "
            "ones in that order with --data.columns."
        )
    return found


def _placed_rows(
    table: Table, stamps: Stamps | None, ids: list[Column], notes: list[str]
) -> np.ndarray:
    """The rows that have their time and id. Without either column, an empty row is a gap."""
    placed = np.ones(len(table.lines), dtype=bool) if stamps is None else ~np.isnan(stamps.values)
    for column in ids:
        for row in np.flatnonzero(placed & np.array([not cell for cell in column.cells])):
            if any(other.cells[row] for other in table.columns):
                raise LRANError(
                    f"The trajectory column {column.name!r} is empty in line {table.lines[row]}. "
                    "Fill it in, or set --data.trajectory none."
                )
            placed[row] = False
    if not placed.any():
        raise LRANError("The time column holds no times. Set --data.time to another, or to none.")
    lost = [row for row in np.flatnonzero(~placed) if any(c.cells[row] for c in table.columns)]
    if lost:
        notes.append(f"Left out line(s) {some(table.lines[lost])}, where the time is missing.")
    return np.flatnonzero(placed)


def _state_columns(
    free: list[Column],
    groups: list[np.ndarray],
    like: Expected | None,
    bare: bool,
    notes: list[str],
) -> list[Column]:
    numeric = [column for column in free if column.kind in ("number", "empty")]
    if like and (bare or len(numeric) == prod(like.state_shape)):
        return numeric
    counts = {column: int((~np.isnan(column.loose)).sum()) for column in numeric}
    most = max(counts.values(), default=0)
    state: list[Column] = []
    reasons: dict[str, list[str]] = {}
    for column in free:
        if column.kind != "number":
            reason = "empty" if column.kind == "empty" else "not numbers"
        # A column of NaN throughout is a masked point, which forecasts keep in its place.
        elif 0 < 2 * counts[column] < most and sum(map(is_missing, column.cells)) > most / 2:
            reason = "mostly empty"
        elif len(numeric) > 1 and layout.is_bookkeeping(column, groups):
            reason = "row numbers or times"
        else:
            state.append(column)
            continue
        reasons.setdefault(reason, []).append(repr(column.name))
    left_out = [f"{some(names)} ({reason})" for reason, names in reasons.items()]
    if not state:
        raise LRANError(
            f"No column of numbers is left for the state{': ' if left_out else ''}"
            f"{'; '.join(left_out)}. Check --data.columns, --data.time and --data.delimiter."
        )
    notes += [f"Left out column(s) {entry}." for entry in left_out]
    return state


def _matrix(columns: list[Column], missing_value: float | None) -> np.ndarray:
    return blank_out(np.column_stack([column.values() for column in columns]), missing_value)
