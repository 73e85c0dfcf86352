"""Which columns of a table hold time, and which tell trajectories apart."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ..data.sampling import is_uniform
from ..errors import LRANError
from .cells import is_missing
from .dates import parse_dates
from .names import names_step, names_trajectory, some, time_rank, time_unit, words
from .options import FileOptions
from .table import UNNAMED, Column


@dataclass
class Stamps:
    """A table's times, NaN where a row has none."""

    values: np.ndarray
    unit: str | None = None
    origin: datetime | None = None
    date_format: str | None = None


def id_columns(free: list[Column]) -> list[Column]:
    """The columns named like an id that hold labels or whole numbers, and repeat them."""
    found = []
    for column in free:
        if names_trajectory(column.name) and column.kind in ("text", "number"):
            values = column.loose[np.isfinite(column.loose)]
            if (values == values.round()).all():
                found.append(column)
    return [c for c in found if len(set(c.cells)) < len(c.cells) or len(c.cells) == 1]


def group_rows(ids: list[Column], rows: np.ndarray) -> list[np.ndarray]:
    """The rows of each trajectory, in the order of first appearance."""
    if not ids:
        return [rows]
    groups: dict[tuple[str, ...], list[int]] = {}
    keys = list(zip(*(column.cells for column in ids), strict=True))
    for row in rows.tolist():
        groups.setdefault(keys[row], []).append(row)
    return [np.array(group) for group in groups.values()]


def increases(values: np.ndarray, groups: list[np.ndarray]) -> bool:
    """Whether real `values` increase within every group, apart from missing ones."""
    if values.dtype.kind == "c" or not np.isfinite(values).any():
        return False
    steps = np.diff(values[np.concatenate(groups)])
    steps[np.cumsum([len(group) for group in groups[:-1]], dtype=int) - 1] = 1
    return not (steps <= 0).any()


def time_columns(
    free: list[Column], groups: list[np.ndarray], first: Column | None, notes: list[str]
) -> list[Column]:
    """The time column, a date and a clock column, or nothing. `first` may be time by its values."""
    dates = [column for column in free if column.kind == "date"]
    clocks = [column for column in free if column.kind == "clock"]
    if len(dates) == len(clocks) == 1 and ":" not in "".join(dates[0].cells[:9]).replace(
        " 00:00:00", ""
    ):
        return dates + clocks
    numeric = [column for column in free if column.kind == "number"]
    stamped = dates + clocks
    named = [c for c in free if time_rank(c.name) == 2 and c.kind != "empty"]
    named = [c for c in named if c.kind != "text" or re.search(r"\d", "".join(c.cells[:9]))]
    if len(named) > 1:  # In `date, time, t`, the date may be constant and t a temperature.
        rising = [c for c in named if c in stamped or increases(c.loose, groups)]
        named = [c for c in rising if len(set(c.cells)) > 1] or named
    if found := named or stamped:
        if len(found) > 1:
            raise LRANError(
                f"Several columns may be time: {some(column.name for column in found)}. "
                "Choose one with --data.time."
            )
        return found
    longest = max(groups, key=len)
    rising = [column for column in numeric if increases(column.loose, groups)]

    def even(column: Column) -> bool:
        values = column.loose[longest]
        return is_uniform(values[np.isfinite(values)])

    for column in sorted(rising, key=is_counter):
        if time_rank(column.name) and (column is first or even(column)):
            return [column]
    if first in rising and first is not None and len(free) > 1:
        if even(first):
            return [first]
        if len(longest) > 9:
            notes.append(
                f"{first.name!r} increases unevenly and is kept as a channel; "
                f"if it is time, set --data.time {first.name}."
            )
    return []


def is_counter(column: Column) -> bool:
    """Whether a column only numbers the rows."""
    if column.kind != "number" or column.loose[0] not in (0, 1) or len(column.cells) < 2:
        return False
    return bool((np.diff(column.loose) == 1).all())


def is_bookkeeping(column: Column, groups: list[np.ndarray]) -> bool:
    """Whether a column is a row number or a second clock, which is not part of the state."""
    if is_counter(column):
        name = column.name
        return bool(UNNAMED.fullmatch(name) or time_rank(name) or names_trajectory(name)) or (
            name.startswith("Unnamed")
        )
    if not time_rank(column.name) or not increases(column.loose, groups):
        return False
    return time_rank(column.name) == 2 or is_uniform(column.loose[max(groups, key=len)])


def stated_step(column: Column) -> float | None:
    """The one value of a column such as `dt` or `Ts`."""
    if not names_step(column.name) or column.kind != "number" or column.loose.dtype.kind == "c":
        return None
    values = np.unique(column.loose[np.isfinite(column.loose)])
    return float(values[0]) if len(values) == 1 and values[0] > 0 else None


def stamps_of(columns: list[Column], options: FileOptions, hints: FileOptions) -> Stamps:
    """Parse a time column, or a date and a clock column."""
    column = columns[0]
    compact = "date" in words(column.name) and all(
        re.fullmatch(r"((19|20)\d\d[01]\d[0-3]\d)?", cell) for cell in column.cells
    )
    if column.kind == "number" and not compact and "%" not in (options.date_format or ""):
        if column.values().dtype.kind == "c":
            raise LRANError(f"The time column {column.name!r} is complex. Set --data.time.")
        return Stamps(column.values(), time_unit(column.name))
    cells = list(column.cells)
    if len(columns) == 2:
        cells = [
            ""
            if is_missing(day) or is_missing(clock)
            else f"{day.removesuffix(' 00:00:00')} {clock}"
            for day, clock in zip(cells, columns[1].cells, strict=True)
        ]
    rows = [k for k, cell in enumerate(cells) if not is_missing(cell)]
    if not rows:
        raise LRANError(f"The time column {column.name!r} is empty. Set --data.time none.")
    values = np.full(len(cells), np.nan)
    values[rows], origin, order = parse_dates(
        [cells[k] for k in rows], column.lines[rows], options.date_format, hints.date_format
    )
    return Stamps(values, "s", origin, order)


def separating_column(free: list[Column], times: np.ndarray, rows: np.ndarray) -> list[Column]:
    """The column of labels within which time increases, when over all rows it does not."""
    found = []
    for column in free:
        labels = len(set(column.cells))
        if 1 < labels <= len(rows) // 2 and increases(times, group_rows([column], rows)):
            found.append(column)
    texts = [column for column in found if column.kind == "text"]
    if len(texts) == 1:
        return texts
    # A channel with few distinct values can pass by chance, but not in runs or in turns.
    found = [c for c in found if c in texts or _is_orderly(group_rows([c], rows))]
    if found:
        raise LRANError(
            f"Time starts again within the table. If {some(repr(c.name) for c in found)} tells "
            f"trajectories apart, set --data.trajectory {found[0].name}."
        )
    return []


def _is_orderly(groups: list[np.ndarray]) -> bool:
    return all(len(group) > 1 and np.ptp(np.diff(group)) == 0 for group in groups)
