"""LabVIEW's measurement files (`.lvm`)."""

import re
from collections.abc import Iterator

import numpy as np

from ...errors import LRANError
from ..reader import Reader
from ..source import Source
from ..tables.rows import Body
from ..tables.table import Column, Table
from ..tables.waveforms import Waveform, waveform_table
from .refused import no_series

_HEADER_LINE = re.compile(r"(?m)^(?!NaN|Inf)(?=[A-Za-z*]|[\t, ]*\n)")


class LabVIEW(Reader):
    """Channels with one column of times, one each, or none; in one segment or many."""

    suffixes = (".lvm",)

    def can_open(self, source: Source) -> bool:
        return source.start.startswith("LabVIEW Measurement")

    def open(self, source: Source) -> Table:
        delimiter = "," if source.lines[0][19:20] == "," else "\t"
        start = next((k for k, line in enumerate(source.lines) if line.startswith("X_Value")), None)
        if start is None:
            raise LRANError("The line of names, X_Value, is missing. Export the file again.")
        rows = [
            [cell.strip() for cell in line.split(delimiter)] for line in source.lines[: start + 1]
        ]
        header, names = {row[0]: row for row in rows}, rows[-1]
        decimal = "," if header.get("Decimal_Separator", [])[1:2] == [","] else "."
        if header.get("X_Dimension", [])[1:2] == ["Frequency"]:
            raise no_series("a LabVIEW spectrum")
        segments: list[tuple[int, list[str]]] = []
        least = names.index("Comment") if "Comment" in names else len(names)
        body = Body(start + 2, len(names), delimiter, decimal, least)
        blocks = _data(source, delimiter, segments)
        table = body.table(source, [str(k) for k in range(len(names))], blocks=blocks)

        def setting(row: list[str], k: int) -> float:
            return float(row[k].replace(decimal, "."))

        waves, clock, units = [], table.columns[0], dict(enumerate(header.get("Y_Unit_Label", ())))
        for k, column in enumerate(table.columns[:least]):
            if names[k] == "X_Value":
                clock = column
                continue
            values, times = column.values(), clock.values()
            if clock.kind == "empty":
                starts = [(line, setting(row, k)) for line, row in segments]
                times = _implied(clock, starts, setting(header["Delta_X"], k))
            # A channel with fewer samples ends in empty cells.
            count = len(values) - int(column.filled[::-1].argmax())
            waves.append(Waveform(names[k], units.get(k, ""), values[:count], times[:count]))
        return waveform_table(waves, source, table.lines)


def _data(source: Source, delimiter: str, segments: list[tuple[int, list[str]]]) -> Iterator[str]:
    """The text with its headers as comments. Each segment's line and X0 go to `segments`."""
    line = 1
    for block in source.blocks():
        at = 0
        for match in re.finditer(r"\n(X0\b.*)", block):
            line, at = line + block.count("\n", at, match.end()), match.end()
            segments.append((line, match[1].split(delimiter)))
        line += block.count("\n", at)
        yield _HEADER_LINE.sub("#", block)


def _implied(clock: Column, starts: list[tuple[int, float]], step: float) -> np.ndarray:
    """Times from each segment's X0. Where that does not advance, the segments follow each other."""
    rows = np.arange(len(clock.lines))
    origins = np.array([origin for _, origin in starts] or [0.0])
    if len(origins) == 1 or not (np.diff(origins) > 0).all():
        return origins[0] + step * rows
    segment = np.searchsorted([line for line, _ in starts], clock.lines) - 1
    return origins[segment] + step * (rows - np.searchsorted(segment, segment))
