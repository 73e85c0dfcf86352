"""Partially linear regression of the state on a reduced state."""

from collections.abc import Iterator, Sequence

import numpy as np


def partially_linear(
    z: np.ndarray,
    features: np.ndarray,
    x: np.ndarray,
    gammas: Sequence[float],
    linear_rank: int | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each gamma, C1 and C2 that minimise |x - z C1 - features C2|^2 + gamma |C2|^2.

    C1 is confined to the `linear_rank` leading principal components of z.
    """
    left, values, right = np.linalg.svd(z, full_matrices=False)
    rank = min(linear_rank or len(values), int((values > 1e-12 * values[0]).sum()))
    left, values, right = left[:, :rank], values[:rank], right[:rank]
    # C1 is free of penalty, so C2 is a ridge regression on what z cannot express.
    shared = left.T @ features
    rest = features - left @ shared
    energy, axes = np.linalg.eigh(rest.T @ rest)
    usable = energy > 1e-15 * np.linalg.norm(features) ** 2
    energy, axes = energy[usable, None], axes[:, usable]
    projected = axes.T @ (rest.T @ x)
    for gamma in gammas:
        weights = axes @ (projected / (energy + gamma))
        yield right.T / values @ (left.T @ x - shared @ weights), weights
