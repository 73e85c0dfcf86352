"""Quadratic programs, by the dual active-set solver DAQP."""

from typing import Any

import numpy as np

from ..errors import LRANError

RIDGE = 1e-12  # Of the largest curvature. DAQP needs a Hessian that is positive definite.
UNBOUNDED = 1e30  # DAQP's infinity.


def solver() -> Any:
    """The optional package."""
    try:
        import daqp
    except ImportError:
        raise LRANError(
            'MPC needs a solver: pip install daqp, or install with the extra "[control]".'
        ) from None
    return daqp


def solve(H: np.ndarray, f: np.ndarray, A: np.ndarray, bounds: np.ndarray) -> np.ndarray | None:
    """The x that minimises x H x / 2 + f x; None if there is none.

    `bounds` is `(2, len(x) + len(A))`: the lows and the highs of x, and then those of A x.
    """
    scale = H.diagonal().max() or 1.0
    finite = np.isfinite(scale) and np.isfinite(f).all() and np.isfinite(A).all()
    if not finite or np.isnan(bounds).any():
        return None
    H = H / scale + RIDGE * np.eye(len(H))
    low, high = np.ascontiguousarray(bounds.clip(-UNBOUNDED, UNBOUNDED))
    x, _, status, _ = solver().solve(H, f / scale, np.ascontiguousarray(A), high, low)
    return np.asarray(x) if status > 0 and np.isfinite(x).all() else None
