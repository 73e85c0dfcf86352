"""Fills the manual's tables from the recorded figures.

A page holds each table twice. The template stands in a comment, and the filled copy follows it:

    <!-- recorded
    | Case | Error |
    |---|---|
    | Lusch | {files/lusch/error:.2g} |
    -->

    (the filled copy)

    <!-- end recorded -->

A field is `{NAME:FORMAT}`, with Python's format codes. `{NAME low:FORMAT}` and
`{NAME high:FORMAT}` give the range over the seeds. A template may hold sentences too.
"""

import re
from pathlib import Path

from tools.recorded import Figure
from tools.runs import ROOT

START, END = "<!-- recorded", "<!-- end recorded -->"
BLOCK = re.compile(rf"^{START}\n(.*?)^-->\n.*?^{END}$", re.MULTILINE | re.DOTALL)
FIELD = re.compile(r"\{([\w-]+(?:/[\w.-]+)+)(?: (low|high))?(?::([^{}]*))?\}")
LARGEST_PLAIN = 1e6  # Smaller numbers read better without an exponent.


class PageError(Exception):
    """A page's template cannot be filled."""


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def formatted(value: float | str, form: str) -> str:
    """As `format`, but with 2.8e-8 for 2.8e-08, 970 for 9.7e+02 and 24 for "24."."""
    text = format(value, form)
    if isinstance(value, str):
        return text
    if "e+" in text and abs(value) < LARGEST_PLAIN:
        return f"{float(text):,.0f}"
    return re.sub(r"e(-?)\+?0*", r"e\1", text).removesuffix(".")


def filled(text: str, figures: dict[str, Figure]) -> str:
    """The page, with the copy after each template written anew."""

    def field(match: re.Match[str]) -> str:
        name, end, form = match.groups()
        if name not in figures:
            raise PageError(f"{name} is not recorded. Run its case with --record.")
        figure = figures[name]
        low, high = figure.range or (figure.value, figure.value)
        value = {"low": low, "high": high, None: figure.value}[end]
        return formatted(value, form or "")

    def block(match: re.Match[str]) -> str:
        template = match[1]
        return f"{START}\n{template}-->\n\n{FIELD.sub(field, template)}\n{END}"

    result, count = BLOCK.subn(block, text)
    starts = re.findall(rf"^{START}", text, re.MULTILINE)
    if count != len(starts):
        raise PageError(f'each "{START}" needs a line "-->", and then a line "{END}".')
    return result


def write_tables(figures: dict[str, Figure]) -> list[str]:
    """Fill every page. Returns what is wrong with those that cannot be filled."""
    faults = []
    for page in pages():
        text = page.read_text("utf-8")
        try:
            new = filled(text, figures)
        except PageError as error:
            faults.append(f"In {page.name}, {error}")
            continue
        if new != text:
            page.write_text(new, "utf-8")
            print(f"Wrote the tables of {page.relative_to(ROOT)}.")
    return faults
