"""Real matrices with given eigenvalues."""

import cmath
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..errors import LRANError


def eigenvalue_block(value: complex) -> np.ndarray:
    """The real block with this eigenvalue, and its conjugate if it has one."""
    if value.imag == 0:
        return np.array([[value.real]])
    return np.array([[value.real, value.imag], [-value.imag, value.real]])


def ring(size: int, radius: float = 0.8) -> np.ndarray:
    """The paper's initial K: eigenvalues equally spaced on a circle, one real if `size` is odd."""
    angles = np.pi * (2 * np.arange(size // 2) + 1 + size % 2) / size
    values = [complex(radius)] * (size % 2) + [cmath.rect(radius, angle) for angle in angles]
    return scipy.linalg.block_diag(*map(eigenvalue_block, values))


def real_logarithm(matrix: np.ndarray) -> np.ndarray:
    """A real generator for `matrix`. Eigenvalues on the negative axis lose their sign."""
    regular = matrix + 1e-9 * np.eye(len(matrix)) * (np.linalg.matrix_rank(matrix) < len(matrix))
    return np.real(scipy.linalg.logm(regular))


def distinct_eigenvalues(values: Sequence[complex | float | str]) -> list[complex]:
    """One of each conjugate pair, whether the user listed one or both."""
    kept: list[complex] = []
    unpaired: list[complex] = []
    for given in np.ravel(np.array(values, dtype=object)):  # One value may come without a list.
        try:
            value = complex(
                given.replace(" ", "").replace("i", "j") if isinstance(given, str) else given
            )
        except (ValueError, TypeError):
            value = complex("nan")
        if not cmath.isfinite(value):
            raise LRANError(f"{given!r} is not an eigenvalue. Write one like -0.25+1.4j.")
        partners = [other for other in unpaired if cmath.isclose(other, value.conjugate())]
        if partners:
            unpaired.remove(partners[0])
        else:
            kept.append(value)
            unpaired.extend([value] if value.imag else [])
    return kept
