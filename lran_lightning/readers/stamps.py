"""The times that a table's time columns spell."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ..errors import LRANError
from .cells import is_missing
from .dates import parse_dates
from .names import time_unit, words
from .options import FileOptions
from .table import Column


@dataclass
class Stamps:
    """A table's times, NaN where a row has none."""

    values: np.ndarray
    unit: str | None = None
    origin: datetime | None = None
    date_format: str | None = None


def stamps_of(
    columns: list[Column], options: FileOptions, hints: FileOptions, notes: list[str]
) -> Stamps:
    """Parse a time column, a date and a clock column, or a year, a month and so on."""
    column = columns[0]
    compact = "date" in words(column.name) and all(
        re.fullmatch(r"((19|20)\d\d[01]\d[0-3]\d)?", cell) for cell in column.cells
    )
    if (
        len(columns) == 1
        and column.kind == "number"
        and not compact
        and "%" not in (options.date_format or "")
    ):
        if column.values().dtype.kind == "c":
            raise LRANError(f"The time column {column.name!r} is complex. Set --data.time.")
        dated = {"date", "datetime", "timestamp"} & set(words(column.name))
        if dated and 20_000 < column.values()[0] < 80_000 and not time_unit(column.name):
            notes.append(
                f"{column.name!r} holds plain numbers. If they are a spreadsheet's dates, "
                "dt is in days."
            )
        return Stamps(column.values(), time_unit(column.name))
    cells = list(column.cells)
    if len(columns) > 1 and column.kind == "number":
        parts = np.column_stack([part.values() for part in columns]).tolist()
        form = "{:04.0f}-{:02.0f}-{:02.0f} {:02.0f}:{:02.0f}:{:09.6f}"
        rest = (1, 1, 1, 0, 0, 0)[len(columns) :]
        cells = ["" if np.isnan(row).any() else form.format(*row, *rest) for row in parts]
    elif len(columns) == 2:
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
