"""System fonts for the characters that matplotlib's own lacks, such as Chinese and Japanese."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

Arguments = ParamSpec("Arguments")


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _fonts() -> list[tuple[str, str]]:
    """Family and file of each upright font, plain ones first."""
    manager = font_manager.fontManager
    # Matplotlib's cached list misses fonts that were installed after it was made.
    for path in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        try:
            manager.addfont(path)
        except (OSError, RuntimeError, ValueError):
            continue
    # Last Resort has a box for every character.
    usable = [f for f in manager.ttflist if f.style == "normal" and "Last" not in f.name]
    usable.sort(key=lambda f: (f.weight not in (400, "normal"), "Sans" not in f.name, f.name))
    return [(font.name, font.fname) for font in usable]


@cache
def _families(missing: frozenset[int]) -> list[str]:
    """Few families that together have as many of these characters as there are to be had."""
    name, path = max(_fonts(), key=lambda font: len(missing & _characters(font[1])))
    rest = missing - _characters(path)
    if rest == missing:
        return []
    return [name, *_families(rest)] if rest else [name]


def legible(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Give a plot function's texts fallback fonts, without a change of global settings."""

    @wraps(plot)
    def with_fonts(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        figure = plot(*args, **kwargs)
        for text in figure.findobj(Text):
            if not (words := text.get_text()).isascii():
                own = _characters(font_manager.findfont(text.get_fontproperties()))
                if missing := frozenset(map(ord, words.replace("\n", ""))) - own:
                    text.set_fontfamily([*text.get_fontfamily(), *_families(missing)])
        return figure

    return with_fonts
