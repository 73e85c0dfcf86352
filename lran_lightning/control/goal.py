"""A controller's weights and bounds, checked."""

from typing import Any

import numpy as np

from ..data.values import as_array
from ..errors import LRANError


def real(given: Any, name: str) -> np.ndarray:
    array = as_array(given, name)
    if array.dtype.kind == "c":
        raise LRANError(f"{name} is complex. Give real numbers.")
    return array.astype(np.float64)


def weight_of(given: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """A diagonal `(size,)` or a matrix `(size, size)`, for values of this shape."""
    weight, size = real(given, name), int(np.prod(shape))
    if weight.shape not in ((), (size,), shape, (size, size)):
        raise LRANError(
            f"Expected {name} as a number, a diagonal {shape} or a matrix {(size, size)}; "
            f"received shape {weight.shape}."
        )
    if not np.isfinite(weight).all():
        raise LRANError(f"{name} has missing or infinite values. Give finite ones.")
    if weight.shape == (size, size) and size > 1:
        slack = 1e-9 * np.abs(weight).max()
        if np.abs(weight - weight.T).max() > slack or np.linalg.eigvalsh(weight)[0] < -slack:
            raise LRANError(f"{name} must be symmetric, and have no negative eigenvalue.")
        return weight
    if (weight < 0).any():
        raise LRANError(f"{name} has a negative entry, which would reward errors. Give 0 or more.")
    return np.broadcast_to(weight.ravel(), size).copy()


def matrix_of(weight: np.ndarray) -> np.ndarray:
    return np.diag(weight) if weight.ndim == 1 else weight


def bounds_of(given: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """`(2, size)`, infinite where there is none."""
    pair: Any = (None, None) if given is None else given
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise LRANError(f"{name} is {given!r}. Give (low, high), with None for an open side.")
    size, ends = int(np.prod(shape)), []
    for end, unbounded in zip(pair, (-np.inf, np.inf), strict=True):
        if isinstance(end, list | tuple):
            end = [unbounded if entry is None else entry for entry in end]
        values = real(unbounded if end is None else end, name)
        if values.shape not in ((), (size,), shape):
            raise LRANError(
                f"Expected each side of {name} as a number or of shape {shape}; received "
                f"{values.shape}."
            )
        ends.append(np.broadcast_to(values.ravel(), size))
    low, high = ends
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise LRANError(f"{name} is {given!r}. No low may be NaN or above its high.")
    return np.stack(ends)


def reference_of(given: Any, horizon: int, shape: tuple[int, ...]) -> np.ndarray:
    """`(horizon, values)`."""
    values = real(given, "reference")
    shapes = [(), shape, (1, *shape), (horizon, *shape), *[(horizon,)] * (shape == (1,))]
    if values.shape not in shapes:
        raise LRANError(
            f"Expected a reference of shape {shape} or {(horizon, *shape)}, not {values.shape}."
        )
    size = int(np.prod(shape))
    return np.broadcast_to(values.reshape(-1, size) if values.ndim else values, (horizon, size))
