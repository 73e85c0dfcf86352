"""r = exp(s) / 2: a log-polar grid around a cylinder of unit diameter, and its linear operators.

Fields are held at rings equally spaced in s, from the wall outwards, either as values at equally
spaced angles or as their Fourier modes. Since r^2 laplace(f) = f_ss + f_theta,theta, the Laplacian
is one tridiagonal matrix per mode.
"""

import numpy as np
from scipy import fft, sparse
from scipy.linalg import lapack

RADIUS = 0.5
OUTER_RADIUS = 40.0


class Grid:
    """`resolution` angles by 3/4 as many radial intervals, which makes the cells nearly square."""

    def __init__(self, resolution: int) -> None:
        self.angles = resolution
        self.rings = 3 * resolution // 4 + 1
        self.spacing = float(np.log(OUTER_RADIUS / RADIUS)) / (self.rings - 1)
        self.r = RADIUS * np.exp(self.spacing * np.arange(self.rings))[:, None]
        self.theta = 2 * np.pi / resolution * np.arange(resolution)
        # The Nyquist mode has no well-defined derivative, so it is left out.
        self.k = np.arange(resolution // 2)
        self.shape = (self.rings, len(self.k))
        # The first and last rings own half a cell each.
        self.width = np.full((self.rings, 1), self.spacing)
        self.width[[0, -1]] /= 2
        self.d_ds = _first_derivative(self.rings) / self.spacing

    def values(self, modes: np.ndarray) -> np.ndarray:
        """Sum the Fourier series at the grid's angles."""
        return fft.irfft(modes, self.angles, norm="forward")

    def modes(self, values: np.ndarray) -> np.ndarray:
        """Invert `values`."""
        return fft.rfft(values, norm="forward")[:, :-1]

    def interpolation(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        """The bicubic map from flattened grid values to points; it gives zero inside the body."""
        r = np.hypot(x, y).ravel()
        s = np.log(np.maximum(r, RADIUS) / RADIUS) / self.spacing
        turn = np.arctan2(y, x).ravel() * self.angles / (2 * np.pi)
        ring = np.clip(np.floor(s).astype(int) - 1, 0, self.rings - 4)
        ray = np.floor(turn).astype(int) - 1
        weights = _cubic(s - ring)[:, :, None] * _cubic(turn - ray)[:, None, :]
        weights[r <= RADIUS] = 0
        i, j = np.ogrid[:4, :4]
        columns = (ring[:, None, None] + i) * self.angles + (ray[:, None, None] + j) % self.angles
        return sparse.csr_array(
            (weights.ravel(), (np.repeat(np.arange(len(r)), 16), columns.ravel())),
            shape=(len(r), self.rings * self.angles),
        )


class Helmholtz:
    """Solves (c + k^2) f - f_ss = g for every mode k, by second-order finite volumes.

    The boundary conditions are f_s = 0 at the wall and f_s = -leak * f at the outer ring. `c` may
    vary with the ring and `leak` with the mode; neither may be negative, nor both zero for k = 0.
    """

    def __init__(self, grid: Grid, c: np.ndarray | float, leak: np.ndarray | float) -> None:
        self.grid = grid
        diagonal = grid.width * (c + grid.k**2 + 2 / grid.spacing**2)
        diagonal[-1] += leak
        coupling = np.full(grid.shape, -1 / grid.spacing)
        # Chaining the modes with zeros between them makes a single call to LAPACK.
        coupling[-1] = 0
        self._diagonal, lower, _ = lapack.dpttrf(diagonal.T.ravel(), coupling.T.ravel()[:-1])
        self._lower = lower.astype(complex)

    def __call__(self, g: np.ndarray) -> np.ndarray:
        chained = (self.grid.width * g).T.reshape(-1, 1)
        f, _ = lapack.zpttrs(self._diagonal, self._lower, chained, overwrite_b=True)
        return np.ascontiguousarray(f.reshape(self.grid.shape[::-1]).T)


def _first_derivative(size: int) -> sparse.csr_array:
    """Differences at unit spacing: fourth order, and second order on two rows at each end."""
    stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    matrix = np.array(np.gradient(np.eye(size), axis=0, edge_order=2))
    interior = np.sum([weight * np.eye(size, k=shift) for shift, weight in stencil.items()], axis=0)
    matrix[2:-2] = interior[2:-2]
    return sparse.csr_array(matrix)


def _cubic(position: np.ndarray) -> np.ndarray:
    """Weights of the nodes 0, 1, 2, 3 in the cubic through them, one row per position."""
    return np.vander(position, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
