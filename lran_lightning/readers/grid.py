"""Text files and workbooks as rows of cells."""

import codecs
import csv
import gzip
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import LRANError
from .cells import is_value
from .names import some
from .options import FileOptions

Row = tuple[int, list[str]]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!)|%|@\s|//|```)+")
# Between spaces, these stay one cell: "a b", a date with its time, and a name with its (unit).
_WORD = re.compile(
    r'"([^"]*)"|((?i:date\stime)\b|\d+[-/.]\d+[-/.]\d+\s\d+:\S+|[^\W\d]\S*\s[(\[][^\d)\]]\S*|\S+)'
)


@dataclass
class Grid:
    """Rows of trimmed cells, each with its line number. Comments may hold the header."""

    rows: list[Row]
    comments: list[Row] = field(default_factory=list)
    delimiter: str | None = None
    sheet: str | None = None


def text_grid(path: Path, options: FileOptions, notes: list[str]) -> Grid:
    """Decode a text file and split it into cells."""
    lines = _decode(path.read_bytes(), options.encoding, notes)
    given = options.delimiter
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given or "", given)
    if delimiter is not None and len(delimiter) != 1:
        raise LRANError(f"--data.delimiter must be one character, tab or space, but is {given!r}.")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    remarks = {}
    for k, line in enumerate(lines):
        if mark := _COMMENT.match(line):
            remarks[k + 1] = "" if "@" in mark[0] else line[mark.end() :]  # @ is for plot settings.
            lines[k] = "#"
    filled = [line for line in lines if line.strip() and line != "#"]
    if filled and re.match(r"\s*(\{|\[\s*([\[{]|$)|<[!?a-z])", filled[0]):
        raise LRANError("This is JSON, XML or a web page, not a table. Save the data as CSV.")
    delimiter = delimiter or _delimiter(filled, options.decimal)
    rows = [row for row in _split(lines, delimiter) if row[0] not in remarks]
    comments = []
    for number, remark in remarks.items():
        if remark.strip() and not remark.count('"') % 2:
            comments.append((number, _split([remark], delimiter)[0][1]))
    return Grid(rows, comments, delimiter)


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked is None and len(raw) >= 8:
        for offset, name in enumerate(("utf-16-be", "utf-16-le")):
            if not any(raw[offset:8:2]) and all(raw[1 - offset : 8 : 2]):
                marked = name
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise LRANError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise LRANError(
                f"Byte {error.start} is not valid {encoding or marked}. Set --data.encoding."
            ) from None
        # Digits are the same in every code page, so only names can come out wrong.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        notes.append("Not UTF-8: read as cp1252. If names look wrong, set --data.encoding.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise LRANError(
            "This is binary data of an unknown format, or a damaged text file. "
            "Save the data as CSV, xlsx, npy, npz, MATLAB, HDF5 or NetCDF."
        )
    return re.split(r"\r*\n|\r", text)


def _delimiter(lines: list[str], decimal: str | None) -> str:
    sample = lines[-100:]  # Titles and metadata are at the top.
    bare = [re.sub(r'"[^"]*"', "q", line) for line in sample]
    bare = [line for line in bare if re.search(r"\d", line)] or bare
    common = [mark for mark in "\t;|," if 2 * sum(mark in line for line in bare) > len(bare)]
    if not common:
        return " "
    if common[0] == "\t":
        if len(common) > 1 and all(f"{common[1]}\t" in line for line in bare):
            return common[1]
        # Tabs that only align columns, alone or mixed with spaces.
        by_tab = {len(line.split("\t")) for line in bare}
        by_space = {len(line.split()) for line in bare}
        crowded = re.search(r"(^|\t) *[-+\d.eE]+ +[-+]?\d*\.\d", bare[-1])
        return " " if len(by_space) == 1 and (len(by_tab) > 1 or crowded) else "\t"
    if common[0] == ",":
        token = r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?"
        if all(re.fullmatch(rf"\s*{token}(\s+{token})+\s*", line) for line in bare[-5:]):
            return " "
        if all(re.fullmatch(token, line.strip()) for line in bare[1:] or bare):
            if decimal in ("comma", ","):
                return " "
            if decimal is None and "," not in lines[0] and not is_value(lines[0].strip()):
                raise LRANError(
                    f"{bare[-1]!r} may be one number or two columns. "
                    "Set --data.decimal comma or --data.delimiter ','."
                )
    return common[0]


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        return [(k, _words(line)) for k, line in enumerate(lines, 1)]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 1
    try:
        for cells in reader:
            if reader.line_num > start and sum(cell.count(delimiter) for cell in cells) >= max(
                2, reader.line_num - start + 1
            ):
                raise csv.Error  # A stray quote has swallowed whole rows.
            rows.append((start, [cell.strip() for cell in cells]))
            start = reader.line_num + 1
    except csv.Error:
        raise LRANError(f"A quote in line {start} is not closed. Close or remove it.") from None
    return rows


def _words(line: str) -> list[str]:
    if not re.search(r'[":(\[]|[Dd]ate|DATE', line):
        return line.split()
    return [quoted.strip() or word for quoted, word in _WORD.findall(line)]


def sheet_grid(path: Path, options: FileOptions, hint: str | int | None, notes: list[str]) -> Grid:
    """The cells of the chosen sheet, or of the only one with a table of numbers."""
    try:
        import openpyxl
    except ImportError:
        raise LRANError("Reading xlsx needs openpyxl. Run: pip install openpyxl") from None

    # From an open file, because openpyxl would go by the suffix.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        titles = list(sheets)
        if options.sheet is not None:
            by_position = {str(k): title for k, title in enumerate(titles)}
            title = str(options.sheet)
            title = title if title in sheets else by_position.get(title, title)
            if title not in sheets:
                raise LRANError(f"No sheet {title!r}. Set --data.sheet to one of: {some(titles)}.")
            titles = [title]
        elif hint in sheets:
            titles = [str(hint)]
        grids = []
        for title in titles:
            sheets[title].reset_dimensions()  # Some writers declare a wrong size.
            cells = [[_text(value) for value in row] for row in sheets[title].values]
            width = max(map(len, cells), default=0)
            rows = [(k, row + [""] * (width - len(row))) for k, row in enumerate(cells, 1)]
            grids.append(Grid(rows, sheet=title))
    counts = Counter(
        grid.sheet for grid in grids for _, row in grid.rows[:200] if any(map(is_value, row))
    )
    most = max(counts.values(), default=0)
    tables = [grid for grid in grids if counts[grid.sheet] >= min(3, most)]
    if len(tables) > 1 and most:
        raise LRANError(
            f"Several sheets hold numbers: {some(grid.sheet for grid in tables)}. "
            "Choose one with --data.sheet."
        )
    if len(grids) > 1:
        notes.append(f"Reading sheet {tables[0].sheet!r}, the only one with a table of numbers.")
    return tables[0]


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()
