"""How a state of any shape is cut into lines and pictures, and drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, prod
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ..data.preprocessor import Layout
from .canvas import plain

DrawState = Callable[[Axes, np.ndarray], Any]

FEW_CHANNELS, MANY_CHANNELS = 12, 64
STACKED = 4  # An axis this short counts fields, not grid points.
MOST_FIELDS = 3
MOST_PIXELS = 512
HUGE = 1e100


@dataclass
class View:
    """One field of a state: `state[index]` has one axis or two."""

    name: str
    index: tuple[int | slice, ...]
    shape: tuple[int, ...]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return states[(..., *self.index)]


def _is_rough(record: np.ndarray) -> bool:
    """Whether neighbours move about as differently as unrelated channels do."""
    motion = record - record[0]
    return bool(np.nansum(np.abs(np.diff(motion)) ** 2) > np.nansum(np.abs(motion) ** 2))


def channel_names(
    layout: Layout, letters: int = 20, record: np.ndarray | None = None
) -> list[str] | None:
    """Labels for a state that is a list of channels; None for a field.

    A `record` of states settles it for a few dozen values without names.
    """
    names, count = layout.channel_names, prod(layout.state_shape)
    if names and len(names) == count:
        return [plain(name, letters) for name in names]
    listed = count <= FEW_CHANNELS
    if not listed and record is not None and record.ndim == 2 and count <= MANY_CHANNELS:
        listed = _is_rough(record.astype(complex))
    return [f"channel {index}" for index in range(count)] if listed else None


def views(layout: Layout) -> list[View]:
    """The first few stacked fields, each cut through its middle if it has over two axes."""
    shape, names = layout.state_shape, layout.channel_names
    axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    named = bool(names) and len(names or ()) == shape[0]
    stacks = [a for a in (axes[0], axes[-1]) if shape[a] <= STACKED or (a == 0 and named)]
    stack = stacks[0] if stacks and len(axes) > 1 else None
    grid = [axis for axis in axes if axis != stack]
    index: list[int | slice] = [size // 2 for size in shape]
    for axis in grid[-2:]:
        index[axis] = slice(None)
    cuts = [f"slice {index[axis]} of axis {axis}" for axis in grid[:-2]]
    found = []
    for field in range(1 if stack is None else min(shape[stack], MOST_FIELDS)):
        name = []
        if stack is not None:
            index[stack] = field
            name = [plain(names[field], 24) if names and named and not stack else f"field {field}"]
        sizes = tuple(shape[axis] for axis in grid[-2:])
        found.append(View(", ".join(name + cuts), tuple(index), sizes))
    return found


def finite(values: np.ndarray) -> np.ndarray:
    """NaN, which is drawn as a gap, in place of what overflowed."""
    return np.where(np.abs(values) < HUGE, values, np.nan)


def extent(values: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest finite value, which differ."""
    shown = values[np.isfinite(values)]
    low, high = (float(shown.min()), float(shown.max())) if shown.size else (0.0, 0.0)
    margin = 0.0 if high > low else abs(low) / 100 or 1.0
    return low - margin, high + margin


def shading(values: np.ndarray, signed: bool = False) -> dict[str, Any]:
    """Colours for these values: diverging about zero if they lie well on both sides of it."""
    low, high = extent(values)
    name = "viridis"
    if signed or min(-low, high) > 0.1 * (high - low):
        name, high = "RdBu_r", max(-low, high)
        low = -high
    return {"cmap": colormaps[name].with_extremes(bad="0.75"), "vmin": low, "vmax": high}


def picture(ax: Axes, values: np.ndarray, **options: Any) -> Any:
    """A two-dimensional array, its first row at the bottom. No figure has room for a large one."""
    rows, columns = values.shape
    thinned = values[:: ceil(rows / MOST_PIXELS), :: ceil(columns / MOST_PIXELS)]
    options = {"extent": (-0.5, columns - 0.5, -0.5, rows - 0.5), **options}
    return ax.imshow(thinned, origin="lower", aspect="auto", interpolation="nearest", **options)


@dataclass
class Painter:
    """Draws whole states: one view of them, or in the user's way.

    Attributes:
        name: What the colours show.
        aspect: Height over width of a panel.
        coloured: Whether `draw` returns something for a colour bar.
    """

    name: str
    aspect: float
    coloured: bool
    draw: Callable[[Axes, np.ndarray, bool], Any]


def _own_painter(draw_state: DrawState, state: np.ndarray) -> Painter:
    ax = Figure().add_subplot()  # A trial shows what shape the panels need.
    artist = draw_state(ax, state.copy())
    aspect = ax.get_aspect()
    ratio = 0.65 if aspect == "auto" else float(aspect) * ax.get_data_ratio()
    coloured = isinstance(artist, ScalarMappable) or hasattr(artist, "set_clim")
    name = str(getattr(artist, "get_label", str)()) if coloured else ""
    return Painter(
        "" if name.startswith("_") else plain(name),
        float(np.clip(ratio, 0.15, 2)),
        coloured,
        lambda ax, state, _: draw_state(ax, state.copy()),
    )


def _view_painter(view: View) -> Painter:
    def draw(ax: Axes, state: np.ndarray, signed: bool) -> Any:
        ax.set(xlabel="column", ylabel="row")
        ax.locator_params(integer=True)
        return picture(ax, view(state), **shading(view(state), signed))

    return Painter(view.name, float(np.clip(view.shape[0] / view.shape[1], 0.3, 1.5)), True, draw)


def painters(layout: Layout, draw_state: DrawState | None, state: np.ndarray) -> list[Painter]:
    """Channels and one-dimensional fields get none: they are drawn as lines or against time."""
    if draw_state is not None:
        return [_own_painter(draw_state, state)]
    if channel_names(layout):
        return []
    return [_view_painter(view) for view in views(layout) if len(view.shape) == 2]


def outer_labels(ax: Axes, left: bool, bottom: bool) -> None:
    """In a grid of like panels, only the outer ones keep their ticks and labels."""
    if not left:
        ax.set(ylabel="", yticks=[])
    if not bottom:
        ax.set(xlabel="", xticks=[])
