"""Holding back validation and test data."""

from dataclasses import replace

import numpy as np

from .trajectories import Splits, Trajectory

ENOUGH_TRAJECTORIES = 8

Parts = list[list[Trajectory]]


def _by_trajectory(pool: list[Trajectory], shares: list[float], span: int) -> Parts:
    # A fixed shuffle: files are often ordered by a parameter, and seeds must share one test set.
    order = [i for i in np.random.default_rng(0).permutation(len(pool)) if len(pool[i]) >= span]
    counts = [max(1, round(share * len(order))) if share else 0 for share in shares]
    val, test = order[: counts[0]], order[counts[0] : sum(counts)]
    train = set(range(len(pool))) - {*val, *test}
    return [[pool[i] for i in sorted(part)] for part in (train, val, test)]


def _by_time(pool: list[Trajectory], shares: list[float], span: int) -> Parts:
    parts: Parts = [[], [], []]
    for trajectory in pool:
        length = len(trajectory)
        val, test = (max(span, round(share * length)) if share else 0 for share in shares)
        train = length - val - test
        if train < max(span, val, test) if sum(shares) <= 0.5 else train < span:
            parts[0].append(trajectory)
            continue
        for part, start, size in zip(
            parts, (0, train, train + val), (train, val, test), strict=True
        ):
            if size:
                part.append(trajectory[start : start + size])
    return parts


def hold_back(
    splits: Splits, val_fraction: float, test_fraction: float, span: int
) -> tuple[Splits, str | None]:
    """Fill an empty `val` or `test` from `train`, in pieces of at least `span` snapshots.

    Whole trajectories are held back where there are enough, otherwise the end of each. A split
    stays empty if the data are too short. Also returns a sentence on what was done.
    """
    shares = [0 if splits.val else val_fraction, 0 if splits.test else test_fraction]
    if not (any(shares) and splits.train):
        return splits, None
    pool = list(splits.train)
    # Scraps between gaps only train: held back, they would leave no room for a window.
    every = np.sort([len(trajectory) for trajectory in pool])
    useful = max(span, every[np.searchsorted(every.cumsum(), every.sum() / 2)] // 4)
    lengths = every[every >= useful]
    whole = len(lengths) >= ENOUGH_TRAJECTORIES and lengths.max() < 0.4 * lengths.sum()
    parts = [pool, [], []] if whole else _by_time(pool, shares, span)
    if not (parts[1] or parts[2]) and len(lengths) > np.count_nonzero(shares):
        whole, parts = True, _by_trajectory(pool, shares, useful)
    sizes = ", ".join(
        f"{len(part) if whole else sum(map(len, part))} {name}"
        for name, part in zip(("training", "validation", "test"), parts, strict=True)
        if part
    )
    note = f"Split by trajectory: {sizes}." if whole else f"Split in time: {sizes} snapshots."
    filled = replace(splits, train=parts[0], val=splits.val or parts[1])
    return replace(filled, test=splits.test or parts[2]), note


def subsampled(trajectory: Trajectory, step: int) -> Trajectory:
    """Every `step`-th snapshot, with the inputs averaged over each longer interval."""
    if step == 1:
        return trajectory
    kept = trajectory[::step]
    if trajectory.inputs is not None:
        starts = np.arange(0, len(trajectory), step)
        counts = np.diff(starts, append=len(trajectory))
        kept.inputs = np.add.reduceat(trajectory.inputs, starts) / counts[:, None]
    return kept
