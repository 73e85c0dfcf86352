"""Finding the names and the data among a table's titles, units and totals."""

import re
from collections import Counter

from ..errors import LRANError
from .cells import has_unit, is_missing, is_value
from .grid import Grid, Row
from .names import some, time_rank

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|summe|gesamt)\b", re.I)
_UNIT = re.compile(r"|-+|[(\[].*[)\]]")


def header_and_body(
    grid: Grid, header_line: int | None, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    """The names, if any, and the data rows, all of one width. Empty rows inside are kept."""
    rows = [row for row in grid.rows if any(row[1])]
    header = None
    if header_line:
        header = next((row for row in rows + grid.comments if row[0] == header_line), None)
        if header is None:
            raise LRANError(f"--data.header is {header_line}, but that line holds no names.")
        rows = [row for row in rows if row[0] > header_line]
    end = len(rows)
    while end > 1 and len(rows) - end < 10 and _is_footer(rows[end - 1][1], rows[end - 2][1]):
        end -= 1
    sample = [cells for _, cells in rows[:end][-50:] if any(map(_is_datum, cells[:50]))]
    if not sample:
        found = f"only text such as {some(rows[0][1], 4)!r}" if rows else "nothing"
        raise LRANError(f"Expected rows of numbers, but found {found}. Check the export.")
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    if len(sample) == 2:
        width = max(map(len, sample))
    sample = [cells for cells in sample if len(cells) == width][-10:]
    dense = [k for k in range(width) if 2 * sum(_is_datum(c[k]) for c in sample) >= len(sample)]
    start = _first_data_row(rows[:end], dense, header is not None or header_line == 0)

    if header_line is None:
        if start == 0 and grid.delimiter != " " and _counts_columns(rows):
            start = 1
        header = _best_header(rows[:start], dense, width, grid.delimiter)
        if header is None:
            above = [row for row in grid.comments if row[0] < rows[start][0]]
            above = [row for row in above if not re.search(r"[:=]", "".join(row[1]))]
            if header := _best_header(above[-2:], dense, width, " "):
                notes.append(f"The names are from the comment in line {header[0]}.")
        if header and any(map(is_value, header[1])):
            notes.append(f"Line {header[0]} is taken as names; if it is data, set --data.header 0.")
    skipped = [row[0] for row in rows[:start] + rows[end:] if row is not header]
    if skipped:
        notes.append(f"Skipped line(s) {some(skipped)}: titles, units or totals.")

    names = header[1] if header else None
    first, last = rows[start][0], rows[end - 1][0]
    if names and len(names) == width - 1 and [c[0] for _, c in rows[start:][:2]] == ["1", "2"]:
        names = ["", *names]  # R leaves the row numbers without a name.
    # A row of bare separators, or a blank in a lone column, may be a missing snapshot.
    body = [
        (line, cells or [""])
        for line, cells in grid.rows
        if first <= line <= last and (any(cells) or len(cells) > 1 or width == 1)
    ]
    blank = sum(first <= line <= last for line, _ in grid.rows) - len(body)
    if blank:
        notes.append(f"Skipped {blank} blank line(s) between the rows.")
    return names, _rectangular(body, len(names) if names else width, width)


def _is_datum(cell: str) -> bool:
    return is_value(cell) or has_unit(cell)


def _is_footer(cells: list[str], above: list[str]) -> bool:
    label = next(cell for cell in cells if cell)
    if _TOTAL.match(label):
        return label not in above
    return not any(_is_datum(cell) or (cell and is_missing(cell)) for cell in cells)


def _first_data_row(rows: list[Row], dense: list[int], named: bool) -> int:
    """The first row with values where the table's end has them, and the flawed ones before it."""

    def tally(cells: list[str]) -> tuple[int, int]:
        present = [cells[k] for k in dense if k < len(cells)]
        values = sum(map(_is_datum, present))
        return values, len(present) - values - sum(map(is_missing, present))

    clean = (k for k, (_, c) in enumerate(rows) if (t := tally(c))[0] * 2 > len(dense) and not t[1])
    start = next(clean, len(rows) - 1)
    while start:
        cells = rows[start - 1][1]
        values, texts = tally(cells)
        if texts > values or all(map(_UNIT.fullmatch, cells)):
            break
        if not values and not all(map(is_missing, cells)):
            break
        # Text among numbers is a flaw below a header, but `time,0.1,0.2` is itself one.
        below_header = start > 1 and sum(map(bool, rows[start - 2][1])) >= len(dense)
        if texts and not named and (not below_header or time_rank(cells[0]) == 2):
            break
        start -= 1
    return start


def _counts_columns(rows: list[Row]) -> bool:
    """Whether the first row is the `0,1,2` or `,0,1` that pandas writes for unnamed columns."""
    cells = rows[0][1]
    indexed = cells[0] == ""
    cells = cells[indexed:]
    if len(rows) < 2 or cells != [str(k) for k in range(len(cells))]:
        return False
    return indexed or (len(cells) > 1 and all("." in cell for cell in rows[1][1]))


def _best_header(
    rows: list[Row], dense: list[int], width: int, delimiter: str | None
) -> Row | None:
    def merit(row: Row) -> tuple[bool, int, bool]:
        cells = [cell for cell in row[1] if not _UNIT.fullmatch(cell)]
        return bool(cells), min(len(set(cells)), width), any(time_rank(c) == 2 for c in cells)

    def fits(cells: list[str]) -> bool:
        if delimiter == " " and len(cells) != width:
            return False
        filled = sum(map(bool, cells))
        return 2 * filled > len(dense) or (not cells[0] and filled == width - 1)

    return max((row for row in rows if fits(row[1])), key=merit, default=None)


def _rectangular(body: list[Row], most: int, usual: int) -> list[Row]:
    """Pad and trim empty cells at the ends of rows; any other difference has shifted values."""
    for k, (line, cells) in enumerate(body):
        if len(cells) == most:
            continue
        if any(cells[most:]) or (len(cells) < min(most, usual) and any(cells)):
            raise LRANError(
                f"Line {line} has {len(cells)} cell(s), but {most} are expected. Complete or "
                "remove the row, or set --data.delimiter or --data.header if they were misjudged."
            )
        body[k] = (line, (cells + [""] * most)[:most])
    return body
