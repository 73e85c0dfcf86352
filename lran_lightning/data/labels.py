"""Matching records by the names of their channels, inputs and axes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import LRANError, warn
from .trajectories import Labels, Mapped, Splits, Trajectory, parts_of

if TYPE_CHECKING:  # It needs torch, which `lran inspect` does without.
    from .preprocessor import Layout

_SHARED = (
    *("channel_names", "channel_units", "input_names", "input_units"),
    *("coordinates", "field_name", "time_column", "time_unit"),
)


def _listed(names: Sequence[Any]) -> str:
    return ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)


def places(found: Sequence[Any], wanted: Sequence[Any], what: str, spare: bool) -> list[int]:
    """Where each wanted name is among those found. With `spare`, others may be there too."""
    if list(found) == list(wanted):
        return list(range(len(found)))
    place = {name: index for index, name in enumerate(found)}
    if any(name not in place for name in wanted) or (not spare and len(found) != len(wanted)):
        raise LRANError(
            f"Expected the {what} {_listed(wanted)}, received {_listed(found)}. "
            "They are matched by name: rename or select them, or give plain arrays."
        )
    return [place[name] for name in wanted]


def _points(axis: str, found: Any, wanted: Any) -> list[int] | None:
    """Where the wanted coordinates are among those found, or None to leave the axis as it is."""
    if found is None or wanted is None or found == wanted:
        return None
    if isinstance(wanted[0], str) or isinstance(found[0], str):
        return places(found, wanted, f"{axis!r} labels", spare=False)
    have, want = np.array(found, dtype=float), np.array(wanted, dtype=float)
    order = np.argsort(have)
    slack = 1e-3 * np.diff(np.unique(want)).min(initial=np.abs(want).max())
    nearest = order[np.searchsorted(have[order], want - slack).clip(max=len(have) - 1)]
    if len(have) == len(want) and np.abs(have[nearest] - want).max() <= slack:
        return nearest.tolist()
    raise LRANError(
        f"Expected {len(want)} points of {axis!r} from {want[0]:g} to {want[-1]:g}, received "
        f"{len(have)} others from {have[0]:g} to {have[-1]:g}. Interpolate to one grid."
    )


def _check_units(names: Any, found: Any, wanted: Any) -> None:
    for index, (have, want) in enumerate(zip(found or (), wanted or (), strict=False)):
        if have and want and have != want:
            what = repr(names[index]) if names else "The state"
            warn(f"{what} is in {have!r} here and in {want!r} elsewhere. Nothing was converted.")
            return


def matched_inputs(values: np.ndarray, own: Labels, wanted: Any, spare: bool) -> np.ndarray:
    """Inputs `(time, inputs)` in the order of `wanted`, a Layout or Labels."""
    if not (own.input_names and wanted.input_names):
        return values
    if own.lone_input and len(wanted.input_names) == 1:
        return values
    order = places(own.input_names, wanted.input_names, "inputs", spare)
    units = own.input_units and [own.input_units[i] for i in order]
    _check_units(wanted.input_names, units, wanted.input_units)
    return values[:, order]


def matched(record: Trajectory, wanted: "Layout | Labels", spare: bool = False) -> Trajectory:
    """The record with its axes, channels and inputs in the wanted order."""
    own, shape = record.labels, record.states.shape[1:]
    if own is None or own is wanted:
        return record
    axes, picks, units = list(range(len(shape))), {}, own.channel_units
    named = own.channel_names and wanted.channel_names
    if own.coordinates and wanted.coordinates:
        found, names = list(own.coordinates), list(wanted.coordinates)
        if named:  # The channels' axis comes first, whatever it is called.
            found[0] = names[0]
        if set(found) & set(names):
            axes = places(found, names, "dimensions", spare=False)
            values = list(own.coordinates.values())
            for axis in range(bool(named), len(axes)):
                name = names[axis]
                picks[axis] = _points(name, values[axes[axis]], wanted.coordinates[name])
    if own.channel_names and wanted.channel_names and not (own.lone and shape == (1,)):
        picks[0] = order = places(own.channel_names, wanted.channel_names, "channels", spare)
        units = units and [units[i] for i in order]
    _check_units(wanted.channel_names, units, wanted.channel_units)

    def arrange(block: np.ndarray) -> np.ndarray:
        block = block.transpose(0, *(axis + 1 for axis in axes))
        for axis, pick in picks.items():
            if pick is not None and pick != list(range(block.shape[axis + 1])):
                block = block.take(pick, axis + 1)
        return block

    states = record.states
    states = arrange(states) if isinstance(states, np.ndarray) else Mapped(states, arrange)
    inputs = None if record.inputs is None else matched_inputs(record.inputs, own, wanted, spare)
    return Trajectory(states, record.times, inputs, parameters=record.parameters)


def _unbroken(record: Trajectory, rows: np.ndarray | None, notes: list[str]) -> list[Trajectory]:
    """Cut where a table's row numbers show that rows were taken out, as by `dropna`."""
    if rows is None or record.times is not None:
        return [record]
    steps = np.diff(rows)
    cuts = np.flatnonzero(steps != steps.min()) + 1
    if steps.min() <= 0 or len(cuts) > len(steps) / 4:
        warn(
            "The table's index does not count evenly upward, but its rows are taken as even "
            "steps in this order. If they are not, give times, or a list of tables.",
            notes,
        )
        return [record]
    if (note := "Split where the table's index skips rows.") not in notes:
        notes.append(note)
    return [record[a:b] for a, b in pairwise([0, *cuts, len(record)])]


def adopt(splits: Splits, layout: "Layout", notes: list[str]) -> Splits:
    """Fill `layout` from the first record that has each label, and match all records to it."""
    parts = parts_of(splits)
    labelled = [record for part in parts for record in part if record.labels is not None]
    if not labelled:
        return splits
    for record in labelled:
        for name in _SHARED:
            if getattr(layout, name) is None:
                setattr(layout, name, getattr(record.labels, name))
        notes.extend(note for note in record.labels.notes if note not in notes)
    stamped = [r for r in labelled if r.times is not None and len(r) > 1]
    if len(units := {r.labels.time_unit for r in stamped} - {None}) > 1:
        raise LRANError(f"The records' times are in {_listed(sorted(units))}. Use one unit.")
    if stamped:
        step = float(np.median(np.diff(stamped[0].times)))
        layout.stamp_step = step if stamped[0].labels.indexed else None
        if layout.dt is not None and abs(layout.dt - step) > 0.1 * step:
            layout.time_unit = None  # A given dt wins, and nothing tells its unit.

    def match(part: Sequence[Trajectory]) -> list[Trajectory]:
        return [
            piece
            for r in part
            for piece in _unbroken(matched(r, layout), r.labels.rows if r.labels else None, notes)
        ]

    train, val, test, long_val, *extra = map(match, parts)
    extra_tests = dict(zip(splits.extra_tests, extra, strict=True))
    return replace(
        splits, train=train, val=val, test=test, long_val=long_val, extra_tests=extra_tests
    )
