"""Equilibria and limit cycles along a parameter, and the values at which they change."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
import torch

from ..errors import LRANError, warn
from .backbone import LimitCycle, attractor, backbone_of, place_of_channel
from .equilibria import Equilibrium, PhaseSpace
from .own_records import ValueFit

HALVINGS = 11
NEAR = 0.2  # Of the data's range. Equilibria that are born this near a third make a pitchfork.
LOST = 0.5  # Records that the family misses by this much of their spread support nothing.
EDGE = 1e-3  # Growth in a step, as a share of the fastest rate, below which a mode is neutral.


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A change in the long-term behaviour.

    Attributes:
        kind: "hopf", "fold", "pitchfork", "flip", "cycle_fold", or "transcritical" where a real
            eigenvalue changes sign and no equilibrium is born.
        state: The equilibrium there, in the user's units; None for a fold of limit cycles.
        frequency: Of the oscillation that is born, in cycles per unit of time; otherwise 0.
    """

    value: float
    kind: str
    state: np.ndarray | None
    frequency: float = 0.0

    def __repr__(self) -> str:
        return f"Bifurcation({self.kind} at {self.value:.5g})"


@dataclass(frozen=True, eq=False)
class Diagram:
    """A model's long-term behaviour along the parameter `name`.

    Attributes:
        points: The bifurcations, by rising value: each has `value`, `kind`, `state`, `frequency`.
        values: A grid over the range: even, or geometric where the parameter spans decades.
        equilibria: For each of these, those in the range of the training data.
        limit_cycles: Likewise: each has `amplitude`, `frequency` and `stable`.
        unsupported: Further bifurcations that the model has, but that its records do not bear out.
    """

    name: str
    points: list[Bifurcation]
    values: np.ndarray
    equilibria: list[list[Equilibrium]]
    limit_cycles: list[list[LimitCycle]]
    unsupported: list[Bifurcation] = field(default_factory=list)

    def __repr__(self) -> str:
        found = ", ".join(f"{point.kind} at {point.value:.5g}" for point in self.points)
        span = f"{self.name} from {self.values[0]:g} to {self.values[-1]:g}"
        return f"Diagram({span}: {found or 'no bifurcation'})"


@dataclass
class _Section:
    """The model at one value."""

    value: float
    space: PhaseSpace
    channel: int | str

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        return self.space.equilibria()

    @cached_property
    def growing(self) -> list[int]:
        """How many modes grow at each equilibrium. A fixed eigenvalue of modulus 1 does not."""
        return [int((np.abs(e.spectrum.discrete) > 1 + 1e-10).sum()) for e in self.equilibria]

    def unstable(self, rate_error: float, oscillating: bool) -> tuple[int, int]:
        """How many modes of this type surely grow, and how many may, over all equilibria."""
        values = np.array([mu for e in self.equilibria for mu in e.spectrum.discrete], complex)
        rates = np.log(np.abs(values[(values.imag != 0) == oscillating]) + 1e-300)
        rates = rates[np.abs(rates) > 1e-10]
        return int((rates > rate_error).sum()), int((rates > -rate_error).sum())

    @cached_property
    def cycles(self) -> list[LimitCycle]:
        if self.space.core.operator.is_linear or not self.equilibria:
            return []
        # The least damped oscillation is the one that a Hopf point sets going.
        rates = self.equilibria[0].spectrum.continuous
        rates = rates[(rates.imag > 0) & (rates.imag > -4 * rates.real)]
        mode = int(rates[np.argsort(rates.imag)].real.argmax()) if len(rates) else 0
        try:
            found = backbone_of(self.space, mode, self.channel).limit_cycles
        except LRANError:  # Nothing swings gently.
            found = []
        if self.space.core.operator.leaps:
            return found
        dt = self.space.preprocessor.layout.dt or 1
        period = 2 * np.pi / rates.imag.min(initial=np.inf) / dt
        cycle = attractor(self.space, self.channel, int(np.clip(20 * period, 800, 20_000)))
        if cycle is None:
            return found
        inner = [c for c in found if not c.stable and c.amplitude < 0.85 * cycle.amplitude]
        return [*inner[-1:], cycle]


def _narrowed(
    at: Callable[[float], _Section], low: _Section, high: _Section, halvings: int
) -> Iterator[tuple[_Section, _Section]]:
    """Close pairs of sections between which the equilibria change in number or stability."""
    if sorted(low.growing) == sorted(high.growing):
        return
    if not halvings:
        yield low, high
        return
    between = at((low.value + high.value) / 2)
    yield from _narrowed(at, low, between, halvings - 1)
    yield from _narrowed(at, between, high, halvings - 1)


def _classified(low: _Section, high: _Section) -> Iterator[Bifurcation]:
    few, many = sorted((low, high), key=lambda section: len(section.growing))
    value, points = float(low.value + high.value) / 2, many.space.points
    distances = many.space.distance(few.space.points, points)
    kept = distances.argmin(1).tolist() if len(points) else []
    born = [k for k in range(len(points)) if k not in kept]
    for k in born:
        rates = np.log(many.equilibria[k].spectrum.discrete + 1e-300)
        # Otherwise it has only come into the data's range, and nothing happens to it.
        if np.abs(rates).min() < max(0.1 * np.abs(rates).max(), EDGE):
            near = bool(len(kept)) and float(distances[:, k].min()) < NEAR
            centre = few.equilibria[int(distances[:, k].argmin())] if near else many.equilibria[k]
            yield Bifurcation(value, "pitchfork" if near else "fold", centre.state)
            return
    for before, after in enumerate(kept):
        if few.growing[before] != many.growing[after]:
            found = many.equilibria[after]
            index = np.abs(np.abs(found.spectrum.discrete) - 1).argmin()
            mu, frequency = found.spectrum.discrete[index], found.spectrum.frequencies[index]
            kind = "hopf" if mu.imag else "transcritical" if mu.real > 0 else "flip"
            yield Bifurcation(value, kind, found.state, abs(float(frequency)))


def _spacing(values: np.ndarray, value: float) -> float:
    """That of the grid, near this value."""
    return float(np.interp(value, values[1:], np.diff(values)))


def _merged(points: list[Bifurcation], values: np.ndarray) -> list[Bifurcation]:
    """One pitchfork for the changes that make it up.

    Its branches count as distinct only a little after their parent has lost its stability.
    """
    kept: list[Bifurcation] = []
    for point in points:
        width = 0.4 * _spacing(values, point.value)
        last = kept[-1] if kept and point.value - kept[-1].value < width else None
        if last and {last.kind, point.kind} <= {"pitchfork", "transcritical", "fold"}:
            first = last if last.kind == "transcritical" else point
            kind = "pitchfork" if "pitchfork" in (last.kind, point.kind) else point.kind
            kept[-1] = Bifurcation(first.value, kind, first.state)
        else:
            kept.append(point)
    return kept


def _cycle_folds(
    at: Callable[[float], _Section], low: _Section, high: _Section
) -> Iterator[Bifurcation]:
    """Where a stable and an unstable limit cycle meet."""
    if abs(len(low.cycles) - len(high.cycles)) != 2:
        return
    few, many = sorted((low, high), key=lambda section: len(section.cycles))
    for _ in range(HALVINGS // 2):
        between = at((few.value + many.value) / 2)
        few, many = (few, between) if len(between.cycles) == len(many.cycles) else (between, many)
    sizes = np.array([cycle.amplitude for cycle in many.cycles])
    if (gaps := np.diff(sizes) / sizes[1:]).min() < 0.35:
        frequency = many.cycles[int(gaps.argmin())].frequency
        yield Bifurcation(float(few.value + many.value) / 2, "cycle_fold", None, frequency)


def _is_supported(
    point: Bifurcation,
    points: list[Bifurcation],
    at: Callable[[float], _Section],
    fits: Mapping[float, ValueFit],
) -> bool:
    """Whether the records show another behaviour on each side of this point.

    A growth rate counts only where it is larger than the family's misfit of the records allows.
    """
    values, oscillating = np.array(sorted(fits)), point.kind == "hopf"
    gap = int(np.searchsorted(values, point.value))

    def is_clear(value: float) -> bool:
        surely, perhaps = at(value).unstable(fits[value].rate_error, oscillating)
        return fits[value].error < LOST and surely == perhaps

    if gap in (0, len(values)):  # An extrapolation rests on the two nearest values.
        return any(map(is_clear, (values[-2:] if gap else values[:2]).tolist()))
    gaps = np.searchsorted(values, [other.value for other in points])
    below = values[gaps[gaps < gap].max(initial=0) : gap]
    above = values[gap : gaps[gaps > gap].min(initial=len(values))]
    for low, high in product(below[::-1].tolist(), above.tolist()):
        (surely_low, perhaps_low), (surely_high, perhaps_high) = (
            at(value).unstable(fits[value].rate_error, oscillating) for value in (low, high)
        )
        if surely_low > perhaps_high or surely_high > perhaps_low:
            return True
        if max(fits[low].error, fits[high].error) < LOST:
            if len(at(low).equilibria) != len(at(high).equilibria):
                return True
            if point.kind == "cycle_fold" and len(at(low).cycles) != len(at(high).cycles):
                return True
    return False


@torch.no_grad()
def diagram_of(
    space: Callable[[float], PhaseSpace],
    name: str,
    values: np.ndarray,
    fits: Mapping[float, ValueFit],
    channel: int | str,
) -> Diagram:
    """Along the grid `values`. `fits` are those to the known records, by this parameter's value."""

    @cache
    def at(value: float) -> _Section:
        return _Section(value, space(value), channel)

    sections = [at(value) for value in values]
    place_of_channel(sections[0].space, channel)
    points: list[Bifurcation] = []
    for before, after in zip(sections, sections[1:], strict=False):
        for pair in _narrowed(at, before, after, HALVINGS):
            points += _classified(*pair)
        points += _cycle_folds(at, before, after)
    points = _merged(sorted(points, key=lambda point: point.value), values)
    for k, point in enumerate(points):
        if point.kind == "transcritical":  # A pitchfork's branches may only show further off.
            reach = 0.8 * _spacing(values, point.value)
            sides = at(point.value - reach), at(point.value + reach)
            if np.ptp([len(side.equilibria) for side in sides]) == 2:
                points[k] = replace(point, kind="pitchfork")
    equilibria, cycles = [s.equilibria for s in sections], [s.cycles for s in sections]
    unsupported = [p for p in points if fits and not _is_supported(p, points, at, fits)]
    if unsupported:
        shown = ", ".join(f"{point.kind} at {point.value:.5g}" for point in unsupported)
        warn(
            f"Left out of the bifurcations along {name}, since the records do not support them: "
            f"{shown}. Add records on both sides of such a value."
        )
    supported = [point for point in points if point not in unsupported]
    return Diagram(name, supported, values, equilibria, cycles, unsupported)
