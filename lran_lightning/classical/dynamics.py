"""Least-squares linear dynamics of rows: after ~ before K + drive F."""

import numpy as np
import torch

from ..data.linear_fit import least_squares
from ..data.windows import Batch
from ..operators.eigenvalues import real_logarithm
from ..operators.recurrence import flow


def drive_of(pairs: Batch, drift: bool) -> np.ndarray:
    """The regressors beside the state: inputs and a constant. None at all without inputs."""
    if pairs.inputs is None:
        return np.zeros((pairs.x.shape[1], 0))
    inputs = pairs.inputs[0].double().numpy()
    return np.hstack([inputs, np.full((len(inputs), 1), float(drift))])


def _square(columns: np.ndarray) -> np.ndarray:
    return np.pad(columns, ((0, 0), (0, len(columns) - columns.shape[1])))


def _irregular_generator(
    before: np.ndarray, after: np.ndarray, drive: np.ndarray, elapsed: np.ndarray, ridge: float
) -> np.ndarray:
    """The trapezoid rule, then corrections by the exact flow for as long as they help."""
    weight = 1 / np.maximum(elapsed, 1)[:, None] ** 2  # The rule is poor over long intervals.
    design = np.hstack([(before + after) / 2, drive]) * elapsed[:, None] * weight
    start, times = torch.from_numpy(np.hstack([before, drive])), torch.from_numpy(elapsed[None])
    best = trial = least_squares(design, (after - before) * weight, ridge)
    lowest = np.inf
    for _ in range(20):
        reached = flow(torch.from_numpy(_square(trial)), start, times, exact=False)[0].numpy()
        missed = (after - reached[:, : after.shape[1]]) * weight
        if not np.linalg.norm(missed) < 0.999 * lowest:
            break
        best, lowest = trial, float(np.linalg.norm(missed))
        trial = best + least_squares(design, missed, ridge)
    return best


def fit_dynamics(
    before: np.ndarray,
    after: np.ndarray,
    drive: np.ndarray,
    elapsed: np.ndarray | None = None,
    continuous: bool = False,
    ridge: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """K and F; or their generators, if `continuous` or if each pair has its `elapsed` time."""
    size = before.shape[1]
    if elapsed is not None:
        columns = _irregular_generator(before, after, drive, elapsed, ridge)
    else:
        columns = least_squares(np.hstack([before, drive]), after, ridge)
        if continuous:
            step = _square(columns)
            step[size:, size:] = np.eye(drive.shape[1])
            columns = real_logarithm(step)[:, :size]
    return columns[:size], columns[size:]


def elapsed_of(pairs: Batch) -> np.ndarray | None:
    return None if pairs.elapsed is None else pairs.elapsed[1].double().numpy()


def real_modal_basis(matrix: np.ndarray) -> list[tuple[complex, np.ndarray]]:
    """Each distinct eigenvalue, with real columns R such that matrix R = R eigenvalue_block."""
    values, vectors = np.linalg.eig(matrix)
    found = []
    for value, vector in zip(values, vectors.T, strict=True):
        if value.imag > 0:
            found.append((complex(value), np.c_[vector.real, vector.imag]))
        elif value.imag == 0:
            found.append((complex(value), vector.real[:, None]))
    return found
