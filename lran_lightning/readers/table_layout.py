"""Which columns of a table hold time, and which tell trajectories apart."""

import re
import unicodedata
from itertools import takewhile

import numpy as np

from ..data.sampling import is_uniform
from ..errors import LRANError
from .names import names_step, names_trajectory, some, time_rank, words
from .stamps import Stamps
from .table import UNNAMED, Column

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def id_columns(free: list[Column]) -> list[Column]:
    """The columns named like an id that hold labels or whole numbers, and repeat them."""
    found = []
    for column in free:
        if names_trajectory(column.name) and column.kind in ("text", "number"):
            values = column.loose[np.isfinite(column.loose)]
            if (values == values.round()).all():
                found.append(column)
    return [c for c in found if len(set(c.cells)) < len(c.cells) or len(c.cells) == 1]


def group_rows(ids: list[Column], rows: np.ndarray, loosely: bool = False) -> list[np.ndarray]:
    """The rows of each trajectory, in the order of first appearance.

    Read `loosely`, labels are the same whatever their case or final full stop.
    """
    if not ids:
        return [rows]
    groups: dict[tuple[str, ...], list[int]] = {}
    keys = list(zip(*(_labels(column, loosely) for column in ids), strict=True))
    for row in rows.tolist():
        groups.setdefault(keys[row], []).append(row)
    return [np.array(group) for group in groups.values()]


def _labels(column: Column, loosely: bool) -> list[str]:
    spelled = {}
    for cell in set(column.cells):
        label = re.sub(r"(?<=\d)[.,]0$", "", unicodedata.normalize("NFKC", cell))
        spelled[cell] = label.casefold().rstrip(".") if loosely else label
    return [spelled[cell] for cell in column.cells]


def trajectory_rows(
    ids: list[Column], rows: np.ndarray, stamps: Stamps | None, notes: list[str]
) -> list[np.ndarray]:
    """Group the rows, joining labels that are spelled two ways if their times run on."""
    groups = group_rows(ids, rows)
    if any(column.kind == "text" for column in ids):
        joined = group_rows(ids, rows, loosely=True)
        if len(joined) < len(groups):
            same = stamps is not None and increases(stamps.values, joined)
            verdict = "one trajectory" if same else "separate trajectories"
            notes.append(f"Labels that differ only in case or a full stop are {verdict}.")
            groups = joined if same else groups
    if len(groups) > 1 and 0 < sum(len(group) == 1 for group in groups) < len(groups):
        lone = some(ids[0].lines[group[0]] for group in groups if len(group) == 1)
        notes.append(f"Line(s) {lone} are trajectories of one row; check their labels.")
    return groups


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
    """The columns that together give the time, if any. `first` may be time by its values alone."""
    dates = [column for column in free if column.kind == "date"]
    clocks = [column for column in free if column.kind == "clock"]
    if len(dates) == len(clocks) == 1 and ":" not in "".join(dates[0].cells[:9]).replace(
        " 00:00:00", ""
    ):
        return dates + clocks
    numeric = [column for column in free if column.kind == "number"]
    by_name = {column.name.lower(): column for column in numeric}
    calendar = [by_name[name] for name in takewhile(by_name.__contains__, _CALENDAR)]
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
    if len(calendar) > 1:
        return calendar
    longest = max(groups, key=len)
    rising = [column for column in numeric if increases(column.loose, groups)]

    def even(column: Column) -> bool:
        values = column.loose[longest]
        return is_uniform(values[np.isfinite(values)])

    for column in sorted(rising, key=is_counter):
        # One word in the first column is enough, but T_1 may be a rising temperature.
        if time_rank(column.name) and (
            (column is first and len(words(column.name)) == 1) or even(column)
        ):
            return [column]
    if first in rising and first is not None:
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


def separating_column(free: list[Column], times: np.ndarray, rows: np.ndarray) -> list[Column]:
    """The column of labels within which time increases, when over all rows it does not."""
    if np.ptp(times[rows]) == 0:  # One snapshot of each trajectory, so no label repeats.
        return [column for column in free if names_trajectory(column.name)]
    found = []
    for column in free:
        labels = len(set(column.cells))
        if 1 < labels <= len(rows) // 2 and increases(times, group_rows([column], rows)):
            found.append(column)
    texts = [column for column in found if column.kind == "text"]
    if len(texts) == 1:
        return texts
    # A channel with few distinct values can pass by chance, but not in runs or in turns.
    found = [c for c in found if c in texts or is_orderly(group_rows([c], rows))]
    if found:
        raise LRANError(
            f"Time starts again within the table. If {some(repr(c.name) for c in found)} tells "
            f"trajectories apart, set --data.trajectory {found[0].name}."
        )
    return []


def is_orderly(groups: list[np.ndarray]) -> bool:
    """Whether the groups follow each other, or take turns."""
    return all(len(group) > 1 and np.ptp(np.diff(group)) == 0 for group in groups)
