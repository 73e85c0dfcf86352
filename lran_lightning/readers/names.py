"""Names as files write them: split, sorted, listed and escaped."""

import re
from collections.abc import Iterable

SPLIT_WORDS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}


def leaf(name: str) -> str:
    """The name of a variable without its groups or structs."""
    return re.split(r"[/.]", name)[-1]


def split_unit(name: str) -> tuple[str, str]:
    """`x` and `mm` of `x [mm]` or `x (mm)`. Without such an ending, the unit is empty."""
    match = re.fullmatch(r"(.*?\S) (?:\[(.+)\]|\((.+)\))", name)
    return (match[1], match[2] or match[3]) if match else (name, "")


def natural(name: str) -> list[str | int]:
    """A sort key that puts `run2` before `run10`."""
    return [int(p) if k % 2 else p.lower() for k, p in enumerate(re.split(r"(\d+)", name))]


def some(names: Iterable[object], most: int = 12) -> str:
    """A list for a message, cut short."""
    texts = [str(name)[:60] for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def escaped(name: str) -> str:
    """A header cell that a spreadsheet will show as text instead of running it."""
    return "'" + name if re.match(r"'*[=+\-@\t\r]", name) else name


def unescaped(cell: str) -> str:
    """The inverse of `escaped`."""
    return cell[1:] if re.match(r"'+[=+\-@\t\r]", cell) else cell
