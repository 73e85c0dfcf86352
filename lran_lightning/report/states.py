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
class Axis:
    """One axis of a field: its label, and where its points lie if the data said so."""

    label: str
    points: np.ndarray | None = None

    def edges(self, size: int, skip: int = 1) -> np.ndarray:
        """Of the cells around every `skip`-th point."""
        centres = (np.arange(size) if self.points is None else self.points)[::skip]
        if len(centres) < 2:
            return centres[0] + np.array([-0.5, 0.5])
        middles = (centres[1:] + centres[:-1]) / 2
        return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _axis(layout: Layout, axis: int, default: str) -> Axis:
    if len(layout.coordinates or ()) != len(layout.state_shape) or not layout.coordinates:
        return Axis(default)
    name, values = list(layout.coordinates.items())[axis]
    points = np.asarray(values if values is not None else [])
    if points.shape == (layout.state_shape[axis],) and points.dtype.kind in "iuf":
        steps = np.diff(points.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return Axis(plain(name), points.astype(float))
    return Axis(f"{plain(name)} (index)")


def _with_unit(name: str, unit: str | None, letters: int) -> str:
    if not unit or name.endswith((f"({unit})", f"[{unit}]")):
        return plain(name, letters)
    return f"{plain(name or 'state', letters)} ({plain(unit, 12)})"


def _units(layout: Layout, count: int) -> list[str]:
    """The units of `count` channels or fields. One for all holds along any axis."""
    units = layout.channel_units or [""]
    if len(units) == count == layout.state_shape[0]:
        return units
    return [units[0] if len(set(units)) == 1 else ""] * count


@dataclass
class View:
    """One field of a state: `state[index]` has one axis or two."""

    name: str
    index: tuple[int | slice, ...]
    shape: tuple[int, ...]
    axes: tuple[Axis, ...]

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
        return [
            _with_unit(*pair, letters) for pair in zip(names, _units(layout, count), strict=True)
        ]
    axes = [_axis(layout, axis, "") for axis in range(len(layout.state_shape))]
    if count > FEW_CHANNELS and any(axis.points is not None for axis in axes):
        return None
    listed = count <= FEW_CHANNELS
    if not listed and record is not None and record.ndim == 2 and count <= MANY_CHANNELS:
        listed = _is_rough(record.astype(complex))
    if not listed:
        return None
    numbered = [f"channel {index}" for index in range(count)]
    if len(axes) == 1 and axes[0].points is not None:
        numbered = [f"{axes[0].label} = {point:g}" for point in axes[0].points]
    return [
        _with_unit(*pair, letters) for pair in zip(numbered, _units(layout, count), strict=True)
    ]


def point_name(layout: Layout, place: int) -> str:
    """Of one value of a flattened field: its coordinates, where the data have them."""
    indices = np.unravel_index(place, layout.state_shape)
    words = []
    for axis, index in enumerate(indices):
        along = _axis(layout, axis, "")
        if along.points is None:
            return f"point {place}"
        words.append(f"{along.label} = {along.points[index]:.4g}")
    return ", ".join(words)


def views(layout: Layout) -> list[View]:
    """The first few stacked fields, each cut through its middle if it has over two axes."""
    shape, names = layout.state_shape, layout.channel_names
    axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    named = bool(names) and len(names or ()) == shape[0]
    stacks = [a for a in (axes[0], axes[-1]) if shape[a] <= STACKED or (a == 0 and named)]
    stacks = [a for a in stacks if _axis(layout, a, "").points is None or len(axes) > 2]
    stack = stacks[0] if stacks and len(axes) > 1 else None
    grid = [axis for axis in axes if axis != stack]
    index: list[int | slice] = [size // 2 for size in shape]
    for axis in grid[-2:]:
        index[axis] = slice(None)
    cuts = []
    for axis in grid[:-2]:
        cut, middle = _axis(layout, axis, ""), shape[axis] // 2
        where = f"slice {middle} of axis {axis}"
        cuts.append(where if cut.points is None else f"{cut.label} = {cut.points[middle]:g}")
    defaults = ("row", "column") if len(grid) > 1 else ("index",)
    shown = tuple(_axis(layout, *pair) for pair in zip(grid[-2:], defaults, strict=True))
    found, count = [], 1 if stack is None else shape[stack]
    for field in range(min(count, MOST_FIELDS)):
        name = layout.field_name or ""
        if not name and names and named and shape[0] == 1:
            name = names[0]
        if stack is not None:
            index[stack] = field
            name = names[field] if names and named and not stack else f"field {field}"
        name = _with_unit(name, _units(layout, count)[field], 24)
        sizes = tuple(shape[axis] for axis in grid[-2:])
        found.append(View(", ".join(filter(None, [name, *cuts])), tuple(index), sizes, shown))
    return found


def parts(layout: Layout) -> int:
    """Real numbers in each value of the state."""
    return 2 if layout.is_complex else 1


def is_field(layout: Layout) -> bool:
    """Whether the state is too large to be read as a list of channels, and has no such names."""
    return channel_names(layout) is None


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
    up, across = view.axes

    def draw(ax: Axes, state: np.ndarray, signed: bool) -> Any:
        ax.set(xlabel=across.label, ylabel=up.label)
        values, colours = view(state), shading(view(state), signed)
        if up.points is None and across.points is None:
            ax.locator_params(integer=True)
            return picture(ax, values, **colours)
        rows, columns = (ceil(size / MOST_PIXELS) for size in view.shape)
        edges = across.edges(view.shape[1], columns), up.edges(view.shape[0], rows)
        return ax.pcolormesh(*edges, values[::rows, ::columns], rasterized=True, **colours)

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
