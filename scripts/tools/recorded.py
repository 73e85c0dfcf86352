"""The recorded figures in scripts/recorded.json, and their comparison with new measurements.

A case reports each figure with `note_error` or `note`, under the name "case/part/what".
"""

import json
import math
import subprocess
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from tools.runs import ROOT

FILE = ROOT / "scripts" / "recorded.json"
PRODUCT = "lran_lightning", "datamodules", "callbacks", "configs"
TOLERANCE = 0.1  # The manual gives two digits, and rounding alone can differ by 5%.
DIGITS = 4


@dataclass
class Figure:
    """One measured result.

    Attributes:
        value: The median over the seeds. For a text, that of the first seed.
        seeds: The seeds that were run.
        commit: The commit that was measured, or whose manual gave the value.
        tolerance: The share by which an error may grow. None for a time, a count or a text,
            which is shown but not guarded.
        margin: What an error may grow by beyond that share. It is for errors near zero.
        range: The lowest and the highest value, where there are several seeds.
        each: The value of each seed, where there are several and they are known.
    """

    value: Any
    seeds: list[int]
    commit: str
    tolerance: float | None = None
    margin: float | None = None
    range: list[float] | None = None
    each: list[Any] | None = None

    def value_for(self, seeds: list[int]) -> float | None:
        """The median over these seeds, or None if it is not known."""
        if sorted(seeds) == sorted(self.seeds):
            return self.value
        if self.each is None or not set(seeds) <= set(self.seeds):
            return None
        return median(self.each[self.seeds.index(seed)] for seed in seeds)

    def limit_for(self, seeds: list[int]) -> float | None:
        """The largest error that passes for these seeds, or None if there is no limit."""
        value = self.value_for(seeds)
        if value is None or self.tolerance is None:
            return None
        return value + self.tolerance * abs(value) + (self.margin or 0)


@dataclass
class Note:
    """One figure of one seed, as a case reports it."""

    name: str
    value: Any
    seed: int
    tolerance: float | None = None
    margin: float | None = None


NOTES: list[Note] = []
"""What this process has measured."""


def note(name: str, value: Any, seed: int) -> None:
    """Report a figure that is not guarded: a time, a count, or a text such as the chosen model."""
    NOTES.append(Note(name, value if isinstance(value, str) else float(value), seed))


def note_error(name: str, value: float, seed: int, margin: float | None = None) -> None:
    """Report a figure for which smaller is better. The benchmark fails if it has grown."""
    NOTES.append(Note(name, float(value), seed, TOLERANCE, margin))


def write_notes(path: Path) -> None:
    path.write_text(json.dumps([asdict(each) for each in NOTES]), "utf-8")


def read_notes(path: Path) -> list[Note]:
    return [Note(**fields) for fields in json.loads(path.read_text("utf-8"))]


def load(path: Path = FILE) -> dict[str, Figure]:
    stored = json.loads(path.read_text("utf-8"))
    return {name: Figure(**fields) for name, fields in stored.items()}


def save(figures: dict[str, Figure], path: Path = FILE) -> None:
    """Write one figure on each line, so that a diff shows which ones moved."""
    lines = []
    for name, figure in sorted(figures.items()):
        fields = {key: value for key, value in asdict(figure).items() if value is not None}
        lines.append(f"{json.dumps(name)}: {json.dumps(fields)}")
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def present_commit() -> str:
    """The checked-out commit, with "+" if the product has changes that are not committed."""
    try:
        commit = _git("rev-parse", "--short", "HEAD")
        changes = _git("status", "--porcelain", *PRODUCT)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
    return f"{commit}+" if changes else commit


def _rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def _figure(notes: list[Note], commit: str) -> Figure:
    first = notes[0]
    figure = Figure(first.value, [n.seed for n in notes], commit, first.tolerance, first.margin)
    if isinstance(first.value, str):
        return figure
    # NaN has no place in an order, so it counts as the worst value.
    values = [math.inf if math.isnan(n.value) else _rounded(n.value) for n in notes]
    figure.value = _rounded(median(values))
    if len(values) > 1:
        figure.range, figure.each = [min(values), max(values)], values
    return figure


def figures_of(notes: list[Note], commit: str) -> dict[str, Figure]:
    """Gather the notes of all seeds under each name."""
    names = dict.fromkeys(each.name for each in notes)
    return {name: _figure([n for n in notes if n.name == name], commit) for name in names}


def is_worse(found: Figure, recorded: Figure | None) -> bool:
    limit = None if recorded is None else recorded.limit_for(found.seeds)
    return limit is not None and found.value > limit


def comparison(found: dict[str, Figure], recorded: dict[str, Figure]) -> list[tuple]:
    """For each error: its name, the new value, the recorded one, the limit and a verdict."""
    rows: list[tuple] = []
    for name, figure in found.items():
        if figure.tolerance is None:
            continue
        old = recorded.get(name)
        if old is None or old.limit_for(figure.seeds) is None:
            rows.append((name, figure.value, "", "", "not recorded for these seeds"))
            continue
        verdict = "WORSE" if is_worse(figure, old) else "passes"
        seeds = figure.seeds
        rows.append((name, figure.value, old.value_for(seeds), old.limit_for(seeds), verdict))
    return rows


def updated(
    recorded: dict[str, Figure], found: dict[str, Figure], accept_worse: bool
) -> tuple[dict[str, Figure], list[str]]:
    """The recorded figures with the new ones in their place, and why any were left out."""
    figures, left_out = dict(recorded), []
    for name, figure in found.items():
        old = recorded.get(name)
        if old is None:
            figures[name] = figure
        elif not set(old.seeds) <= set(figure.seeds):
            left_out.append(f"{name} is recorded for seeds {old.seeds}. Run all of them.")
        elif is_worse(figure, old) and not accept_worse:
            left_out.append(f"{name} is worse. If that is intended, add --accept-worse.")
        elif old.tolerance is None:
            figures[name] = figure
        else:  # A tolerance that was set in the file stays.
            figures[name] = replace(figure, tolerance=old.tolerance, margin=old.margin)
    return figures, left_out
