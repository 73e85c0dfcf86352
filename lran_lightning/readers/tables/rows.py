"""Delimited text as columns. pandas parses; only untidy blocks are split here first."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import LRANError
from ..source import Source
from .table import Table, cells_of, table_of

Row = tuple[int, list[str]]
COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!)|%|@\s|@TYPE|//|```)+")
# Between spaces, these stay one cell: "a b", a date with its time, and a name with its (unit).
_WORD = re.compile(
    r'"([^"]*)"|((?i:date\stime)\b|\d+[-/.]\d+[-/.]\d+\s\d+:\S+|[^\W\d]\S*\s[(\[][^\d)\]]\S*|\S+)'
)
_NAN = ["", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "#N/A", "null"]
# Before 3.1, pandas' own conversion can be wrong in the last digits.
_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {} if _VERSION >= (3, 1) else {"float_precision": "round_trip"}


def split(lines: Sequence[str], delimiter: str, numbers: Sequence[int] = ()) -> list[Row]:
    """Trimmed cells, with the number of the line in which each row starts."""
    numbers = numbers if len(numbers) else range(1, len(lines) + 1)
    if delimiter == " ":
        return [(k, _words(line)) for k, line in zip(numbers, lines, strict=True)]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 0
    try:
        for cells in reader:
            spanned = reader.line_num - start
            if spanned > 1 and sum(cell.count(delimiter) for cell in cells) >= spanned:
                raise csv.Error  # A stray quote has swallowed whole rows.
            rows.append((numbers[start], [cell.strip() for cell in cells]))
            start = reader.line_num
    except csv.Error:
        line = numbers[start]
        raise LRANError(f"A quote in line {line} is not closed. Close or remove it.") from None
    return rows


def _words(line: str) -> list[str]:
    if not re.search(r'[":(\[]|[Dd]ate|DATE', line):
        return line.split()
    return [quoted.strip() or word for quoted, word in _WORD.findall(line)]


def _first_row(text: str, delimiter: str) -> list[str]:
    return split([text[: text.find("\n")]], delimiter)[0][1]


def as_text(rows: Iterable[Iterable[str]]) -> str:
    """Rows of cells as comma-separated text, one line each."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([re.sub(r"\r?\n|\r", " ", cell) for cell in cells] for cells in rows)
    return text.getvalue()


@dataclass
class Body:
    """The rows of numbers in a text file.

    Args:
        start: Their first line, from 1. Comments among them are skipped.
        width: The number of columns.
        delimiter: What separates them; a space stands for any white space.
        decimal: The decimal mark.
        least: The fewest cells that a row may have, if the last ones can be absent.
    """

    start: int
    width: int
    delimiter: str = " "
    decimal: str = "."
    least: int | None = None

    def table(
        self,
        source: Source,
        names: Sequence[str] | None,
        units: Sequence[str] = (),
        blocks: Iterable[str] | None = None,
    ) -> Table:
        """Parse the file's text, or the `blocks` that a format has made of it line for line."""
        # A format of dates needs the digits as they are written.
        dtype = str if "%" in (source.options.date_format or "") else None
        pieces: list[list[np.ndarray]] = [[] for _ in range(self.width)]
        places = []
        for text, lines in self._without_comments(blocks or source.blocks(), source.notes):
            frame, delimiter = self._parsed(text, len(lines), dtype), self.delimiter
            if frame is None:
                rows = self._padded(split(text.split("\n")[:-1], self.delimiter, lines.tolist()))
                lines, text = np.array([k for k, _ in rows], int), as_text(c for _, c in rows)
                if not rows:
                    continue
                frame, delimiter = self._frame(text, ",", dtype), ","
            places.append(lines)
            first = dict(enumerate(_first_row(text, delimiter)))
            frame = (
                frame if frame.shape[1] == self.width else frame.reindex(columns=range(self.width))
            )
            for k, series in frame.items():
                if series.dtype.kind not in "if":
                    pieces[k].append(cells_of(series))
                elif not first.get(k) and series.isna().all():  # Empty, as opposed to NaN.
                    pieces[k].append(np.full(len(series), "", dtype=object))
                else:
                    pieces[k].append(series.to_numpy())
        data = [self._joined(pieces.pop(0)) for _ in range(self.width)] if places else []
        lines = np.concatenate(places) if places else None
        return table_of(names, data, source.notes, units, lines, self.decimal)

    def _without_comments(
        self, blocks: Iterable[str], notes: list[str]
    ) -> Iterator[tuple[str, np.ndarray]]:
        first, blank = 1, 0
        for text in blocks:
            ends = np.frombuffer(text.encode(), np.uint8) == ord("\n")  # Faster than str.count.
            lines = np.arange(first, first + np.count_nonzero(ends))
            first += len(lines)
            marked = any(mark in text for mark in "#%@`") or ("/" in text and "//" in text)
            if marked or self.start > lines[0] or ends[0] or (ends[1:] & ends[:-1]).any():
                kept = []
                for k, line in zip(lines.tolist(), text.split("\n"), strict=False):
                    if k < self.start or (marked and COMMENT.match(line)):
                        continue
                    if line.strip(" "):
                        kept.append((k, line))
                    elif self.width == 1:  # In a lone column, this is a missing snapshot.
                        kept.append((k, '""'))
                    else:
                        blank += 1
                lines = np.array([k for k, _ in kept], int)
                text = "".join(f"{line}\n" for _, line in kept)
            if len(lines):
                yield text, lines
        if blank:
            notes.append(f"Skipped {blank} blank line(s) between the rows.")

    def _frame(self, text: str, delimiter: str, dtype: type | None) -> pd.DataFrame:
        # Among labels, NA may be one of them.
        labels = [cell.isalpha() for cell in _first_row(text, delimiter)]
        marks = {k: [""] if label else _NAN for k, label in enumerate(labels)}
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=self.decimal,
            header=None,
            dtype=dtype,
            na_values=marks if any(labels) else _NAN,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )

    def _parsed(self, text: str, count: int, dtype: type | None) -> pd.DataFrame | None:
        """The block, if every line is a whole row. pandas alone would pad short ones."""
        if not self.delimiter.isascii():
            return None
        try:
            frame = self._frame(text, self.delimiter, dtype)
        except ValueError:
            return None
        rows, width = frame.shape
        if rows != count or not (self.least or self.width) <= width <= self.width:
            return None
        if not frame[width - 1].isna().any():
            return frame
        cells = len(text.split()) if self.delimiter == " " else text.count(self.delimiter) + count
        return frame if cells == rows * width and '"' not in text else None

    def _padded(self, rows: list[Row]) -> list[Row]:
        """Pad and trim empty cells at the ends of rows; any other difference has shifted values."""
        for line, cells in rows:
            if any(cells[self.width :]) or (len(cells) < (self.least or self.width) and any(cells)):
                raise LRANError(
                    f"Line {line} has {len(cells)} cell(s), but {self.width} are expected. "
                    "Complete or remove the row, or set --data.delimiter or --data.header if they "
                    "were misjudged."
                )
        # A row of bare separators may be a missing snapshot.
        rows = [row for row in rows if any(row[1]) or row[1][1:] or self.width == 1]
        return [(line, (cells + [""] * self.width)[: self.width]) for line, cells in rows]

    def _joined(self, pieces: list[np.ndarray]) -> np.ndarray:
        """One column from its blocks, as text if any of them has text."""
        texts = [piece for piece in pieces if piece.dtype == object]
        if len(texts) < len(pieces) and not any(piece.any() for piece in texts):
            return np.concatenate(
                [np.full(len(p), np.nan) if p.dtype == object else p for p in pieces]
            )
        for k, piece in enumerate(pieces):
            if piece.dtype != object:
                cells = (str(v).removesuffix(".0") if v == v else "" for v in piece.tolist())
                pieces[k] = np.array([c.replace(".", self.decimal) for c in cells], dtype=object)
        return np.concatenate(pieces)
