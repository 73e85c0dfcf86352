"""A table as named columns."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import LRANError
from .cells import CLOCK, DATE, decimal_mark, has_unit, is_missing, is_value, numbers
from .grid import Grid
from .header import header_and_body
from .names import some, unescaped
from .options import FileOptions, Selection, listed

UNNAMED = re.compile(r"column_\d+")
_FLAGS = {"true": 1.0, "false": 0.0, "": np.nan}


@dataclass(eq=False)
class Column:
    """One column's cells, and the line of the file that each is in."""

    name: str
    cells: tuple[str, ...]
    lines: np.ndarray
    decimal: str

    @cached_property
    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        return numbers(self.cells, self.decimal)

    @cached_property
    def kind(self) -> str:
        """What most cells are: `number`, `date`, `clock`, `text`, or `empty` if all are."""
        filled = [cell for cell in self.cells if cell]
        sample = [cell for cell in filled[:: len(filled) // 50 + 1] if not is_missing(cell)]
        if not sample:
            return "number" if filled else "empty"
        for kind, pattern in (("date", DATE), ("clock", CLOCK)):
            if 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) > len(sample):
                return kind
        # Numbers with a flaw have to be reported, not left out as text.
        texts = np.array(sample)[numbers(sample, self.decimal)[1]]
        flawed = sum(has_unit(cell) or bool(re.fullmatch(r"-?[\d.,]+", cell)) for cell in texts)
        return "number" if 3 * (len(texts) - flawed) <= 2 * len(sample) else "text"

    @property
    def loose(self) -> np.ndarray:
        """The numbers, with NaN for any text."""
        return self._parsed[0]

    def values(self) -> np.ndarray:
        """The numbers, with NaN where they are missing. Text is an error."""
        values, text = self._parsed
        if text.any() and {cell.lower() for cell in self.cells} <= _FLAGS.keys():
            return np.array([_FLAGS[cell.lower()] for cell in self.cells])
        if text.any():
            row = int(text.argmax())
            raise LRANError(
                f"Column {self.name!r} has {self.cells[row][:40]!r} in line {self.lines[row]}, "
                "which is not a number. Correct or empty the cell, or choose another column."
            )
        return values


@dataclass(eq=False)
class Table:
    """Columns of equal length. Those without a name are called `column_0`, `column_1`, ..."""

    columns: list[Column]
    lines: np.ndarray
    named: bool
    sheet: str | None

    def find(self, name: str) -> Column | None:
        """The column of this name, in another case if need be."""
        if name in self._by_name:
            return self._by_name[name]
        folded = unicodedata.normalize("NFC", name).strip().casefold()
        found = [column for column in self.columns if column.name.casefold() == folded]
        return found[0] if len(found) == 1 else None

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

    def select(self, selection: Selection | list[str], option: str) -> list[Column]:
        """The columns that an option names, by name or else by position."""
        chosen, count = [], len(self.columns)
        for entry in listed(selection, list(self._by_name)):
            column = self.find(entry)
            if column is None and re.fullmatch(r"-?\d+", entry) and -count <= int(entry) < count:
                column = self.columns[int(entry)]
            if column is None:
                raise LRANError(
                    f"No column {entry!r} for --data.{option}. The columns are "
                    f"{some(self._by_name)} (positions 0 to {count - 1})."
                )
            chosen.append(column)
        return chosen


def _runs_across(grid: Grid, options: FileOptions, hints: FileOptions) -> bool:
    """Whether each column is a snapshot, as given or as in the training table."""
    if options.time_axis not in (None, -2, -1, 0, 1):
        raise LRANError("For a table, --data.time_axis is 0 (down the rows) or 1 (across).")
    if options.time_axis is not None or hints.variable is not None:
        return options.time_axis in (1, -1)
    top = next((cells for _, cells in grid.rows if any(cells)), [""])
    return hints.time_axis in (1, -1) and is_value(top[-1])


def _transposed(grid: Grid) -> Grid:
    rows = [row for row in grid.rows if any(row[1])]
    for line, cells in rows:
        if len(cells) != len(rows[-1][1]):
            raise LRANError(
                f"Line {line} has {len(cells)} cell(s), but line {rows[-1][0]} has "
                f"{len(rows[-1][1])}. With time across the columns, all have to be equally long."
            )
    columns = zip(*(cells for _, cells in rows), strict=True)
    return Grid([(k, list(cells)) for k, cells in enumerate(columns, 1)], sheet=grid.sheet)


def table_from(grid: Grid, options: FileOptions, hints: FileOptions, notes: list[str]) -> Table:
    """Find the header and the decimal mark, and name every column."""
    if _runs_across(grid, options, hints):
        grid = _transposed(grid)
    header, body = header_and_body(grid, options.header, notes)
    lines = np.array([line for line, _ in body])
    cells = list(zip(*(row for _, row in body), strict=True))
    decimal = decimal_mark(cells, options.decimal, hints.decimal)
    if decimal == "," and options.decimal is None:
        notes.append("The decimal mark is a comma.")
    columns: dict[str, Column] = {}
    for k, column in enumerate(cells):
        name = unicodedata.normalize("NFC", unescaped(header[k])) if header else ""
        if not name and not any(column):
            continue  # A margin, or a separator at the end of each line.
        name = name or f"column_{len(columns)}"
        if name in columns:
            notes.append(f"The repeated column {name!r} is called '{name}_{k}'.")
            name = f"{name}_{k}"
        columns[name] = Column(name, column, lines, decimal)
    return Table(list(columns.values()), lines, header is not None, grid.sheet)
