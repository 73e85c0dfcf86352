"""Checking trajectories, and cutting them into unbroken pieces."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..errors import LRANError
from .arrays import as_trajectories, check_alike
from .gaps import always_missing, split_at_gaps
from .labels import adopt
from .parameters import settle_parameters
from .pod import check_rank_early
from .preprocessor import Layout, Preprocessor
from .sampling import sampling, split_at_holes, split_at_pauses
from .trajectories import Splits, Trajectory

LONGEST_PAUSE = 20  # In median steps, between irregular samples of one trajectory.


def each_split(splits: Splits, change: Callable[[Sequence], list[Trajectory]]) -> Splits:
    def apply(part: Sequence) -> list[Trajectory]:
        return change(part) if part is not None and len(part) else []

    extra = {name: apply(part) for name, part in splits.extra_tests.items()}
    train, val, test = map(apply, (splits.train, splits.val, splits.test))
    return Splits(train, val, test, extra, apply(splits.long_val))


def _settle_sampling(
    splits: Splits, everything: list[Trajectory], layout: Layout, notes: list[str]
) -> tuple[Splits, bool]:
    """Set `layout.dt`, and cut at holes. With irregular times, a given dt is the nominal step."""
    stamps = sampling(everything)
    found = stamps if layout.dt is None else sampling(everything, layout.dt)
    layout.dt = None if found.dt is None else float(found.dt)
    notes.extend(filter(None, [stamps.note if stamps.irregular else found.note]))
    if not stamps.irregular:
        cut = each_split(splits, lambda part: split_at_holes(part, stamps.dt))
    elif any(trajectory.times is None for trajectory in everything):
        raise LRANError("The samples are irregular, but some trajectories have no times. Add them.")
    else:
        longest = LONGEST_PAUSE * (layout.dt or 1.0)
        cut = each_split(splits, lambda part: split_at_pauses(part, longest))
    if pauses := len(cut.train) - len(splits.train):
        notes.append(f"Split the training data at {pauses} pause(s) in their times.")
    return cut, stamps.irregular


def _left_out(fitted: Preprocessor, layout: Layout) -> np.ndarray:
    known = fitted.layout
    if (layout.state_shape, layout.inputs) != (tuple(known.state_shape), known.inputs):
        raise LRANError(
            f"The model takes states of shape {tuple(known.state_shape)} and {known.inputs} "
            f"inputs; these data have {layout.state_shape} and {layout.inputs}. Train a new model."
        )
    if layout.is_complex and not known.is_complex:
        raise LRANError("These data are complex, but the model is real. Train a new model.")
    mask = np.full(known.values, fitted.keep is not None)
    if fitted.keep is not None:
        mask[fitted.keep.numpy()] = False
    return mask[:: 2 if known.is_complex else 1]


def clean(
    splits: Splits,
    layout: Layout,
    notes: list[str],
    pod_rank: int | None = None,
    fitted: Preprocessor | None = None,
) -> tuple[Splits, Preprocessor, bool]:
    """Settle the layout and the sampling, and cut the trajectories at missing values.

    With a `fitted` preprocessor, the points that it leaves out are the ones that may be missing.
    """
    splits = adopt(each_split(splits, as_trajectories), layout, notes)
    check_rank_early(pod_rank, splits.train)
    if not (splits.train or (fitted and (splits.val or splits.test))):
        raise LRANError("There are no trajectories. Give at least one array (time, *state).")
    extra = [t for part in splits.extra_tests.values() for t in part]
    everything = [*splits.train, *splits.val, *splits.test, *splits.long_val, *extra]
    check_alike(everything)
    settle_parameters(splits, layout, None if fitted is None else fitted.layout)
    first = everything[0]
    layout.state_shape = tuple(int(size) for size in first.states.shape[1:])
    layout.is_complex = any(t.states.dtype.kind == "c" for t in everything)
    layout.inputs = 0 if first.inputs is None else first.inputs.shape[1]
    splits, irregular = _settle_sampling(splits, everything, layout, notes)

    mask = always_missing(splits.train) if fitted is None else _left_out(fitted, layout)
    preprocessor = Preprocessor(layout)
    if mask.any():
        present = np.repeat(~mask, 2 if layout.is_complex else 1)
        preprocessor.keep = torch.from_numpy(np.flatnonzero(present))
        notes.append(f"{mask.sum()} of {mask.size} points are always missing, and are left out.")

    def without_gaps(part: Sequence[Trajectory]) -> list[Trajectory]:
        pieces, note = split_at_gaps(part, mask, layout.channel_names)
        notes.extend([note] if note else [])
        return pieces

    return each_split(splits, without_gaps), preprocessor, irregular
