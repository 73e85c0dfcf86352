"""Balanced truncation of phi_next = phi K, x = phi C, started from rows of `spread`."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..errors import LRANError


@dataclass
class Balancing:
    """z = phi @ adjoint and phi ~ z @ modes.T; both Gramians of z are diag(singular_values)."""

    modes: np.ndarray
    adjoint: np.ndarray
    singular_values: np.ndarray


def _response_factor(start: np.ndarray, matrix: np.ndarray, horizon: int) -> np.ndarray:
    """R with R^T R = sum over t <= horizon of (start matrix^t)^T (start matrix^t)."""
    responses = [start]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(horizon):
            responses.append(responses[-1] @ matrix)
    if not np.abs(responses[-1]).max() < 1e100:
        raise LRANError(f"The system overflows within {horizon} steps. Lower the rank or horizon.")
    return np.asarray(np.linalg.qr(np.vstack(responses), mode="r"))


def _lyapunov_factor(start: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The same sum over all t."""
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    if radius >= 1 - 1e-9:
        raise LRANError(
            f"Infinite-horizon Gramians need a stable system, but the spectral radius is "
            f"{radius:.6f}. Give a number of gramian_steps."
        )
    values, vectors = np.linalg.eigh(
        scipy.linalg.solve_discrete_lyapunov(matrix.T, start.T @ start)
    )
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def balance(
    matrix: np.ndarray,
    output: np.ndarray,
    spread: np.ndarray,
    horizon: int | None,
    output_rank: int | None = None,
) -> Balancing:
    """Balanced POD over `horizon` steps, or over all time if that is None.

    The output is first projected on the `output_rank` leading POD modes of its responses.
    """

    def factor(start: np.ndarray, step: np.ndarray) -> np.ndarray:
        if horizon is None:
            return _lyapunov_factor(start, step)
        return _response_factor(start, step, horizon)

    controllable = factor(spread, matrix)
    # Responses have at most len(matrix) modes, so this loses nothing without output_rank.
    leading = np.linalg.svd(controllable @ output, full_matrices=False)[2][:output_rank]
    observable = factor(leading @ output.T, matrix.T)
    left, values, right = np.linalg.svd(observable @ controllable.T, full_matrices=False)
    order = max(1, int((values > 1e-13 * values[0]).sum()))
    root = np.sqrt(values[:order])
    return Balancing(
        controllable.T @ right[:order].T / root,
        observable.T @ left[:, :order] / root,
        values[:order],
    )
