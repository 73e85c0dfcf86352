"""Parameterisations of the Koopman matrix K."""

import cmath
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from ..component import Component
from ..errors import LRANError, undefined
from ..sizes import Sizes
from .recurrence import Transition, flow, held_input_generator, propagate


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


def _distinct(values: Sequence[complex | float | str]) -> list[complex]:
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


class Operator(Component):
    """z_next = z K + u B, with K = diag(fixed blocks, learned block).

    A subclass supplies the learned block through `create`, `block` and `assign`.
    """

    fixed: Tensor

    def __init__(
        self,
        fixed_discrete: Sequence[float | complex | str] = (),
        fixed_continuous: Sequence[float | complex | str] = (),
        continuous: bool = False,
        bilinear: bool = False,
    ) -> None:
        """
        Args:
            fixed_discrete: Eigenvalues mu of K that are known. Conjugates are added.
            fixed_continuous: Known eigenvalues lambda, where mu = exp(lambda dt).
            continuous: Learn a generator G with K = exp(G), for irregular samples and for
                forecasts at any time. G is per step, that is, in units of 1 / dt.
            bilinear: Add sum_i u_i z N_i, so that inputs can change the dynamics.
        """
        super().__init__()
        if bilinear and continuous:
            raise LRANError("A bilinear operator works in discrete time only. Turn one off.")
        self.fixed_discrete = _distinct(fixed_discrete)
        self.fixed_continuous = _distinct(fixed_continuous)
        self.continuous, self.bilinear = continuous, bilinear

    def create(self, size: int) -> None:
        """Create the parameters of a learned block `(size, size)`."""
        raise undefined(self, "create")

    def block(self) -> Tensor:
        """The learned block of K, or of G in continuous time."""
        raise undefined(self, "block")

    def assign(self, block: Tensor) -> None:
        """Move `block()` as near to the given float64 matrix as the parameters allow."""

    def fixed_blocks(self, dt: float | None) -> list[np.ndarray]:
        """The fixed blocks of K, or of G in continuous time."""
        if self.fixed_continuous and dt is None:
            raise LRANError("fixed_continuous needs the time step. Give dt, or fixed_discrete.")
        rates = [value * (dt or 1.0) for value in self.fixed_continuous]
        if not self.continuous:
            return [eigenvalue_block(v) for v in (*self.fixed_discrete, *map(cmath.exp, rates))]
        if any(value.imag == 0 and value.real <= 0 for value in self.fixed_discrete):
            raise LRANError(
                "No real generator has a discrete eigenvalue that is zero or negative. "
                "Remove it from fixed_discrete, or use discrete time."
            )
        return [eigenvalue_block(v) for v in (*map(cmath.log, self.fixed_discrete), *rates)]

    def build(self, sizes: Sizes) -> None:
        blocks = self.fixed_blocks(sizes.dt)
        count, latent = sum(map(len, blocks)), sizes.latent
        if count > latent:
            raise LRANError(
                f"There are {count} fixed eigenvalues, conjugates included, but latent_dim is "
                f"{latent}. Raise it to at least {count}, or fix fewer."
            )
        if self.bilinear and not sizes.inputs:
            raise LRANError("A bilinear operator needs control inputs, and the data have none.")
        # A buffer, so that no optimizer can move it; rebuilt on loading, so that it stays exact.
        fixed = scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)
        self.register_buffer("fixed", torch.from_numpy(fixed), persistent=False)
        self.learned = latent - count
        if self.learned:
            self.create(self.learned)
        self.block_parameters = [name for name, _ in self.named_parameters()]
        self.B = self.drift = self.N = None
        if sizes.inputs:
            self.B = nn.Parameter(torch.zeros(sizes.inputs, latent))
            self.drift = nn.Parameter(torch.zeros(latent))
        if self.bilinear:
            self.N = nn.Parameter(torch.zeros(sizes.inputs, latent, latent))

    def matrix(self) -> Tensor:
        """K, or G in continuous time."""
        if not self.learned:
            return self.fixed
        block = self.block()
        return torch.block_diag(self.fixed, block) if len(self.fixed) else block

    @torch.no_grad()
    def set_dynamics(self, block: np.ndarray, forcing: np.ndarray | None = None) -> None:
        """Set the learned block, and B with the drift as its last row."""
        if self.learned:
            self.assign(torch.from_numpy(np.ascontiguousarray(block)))
        if forcing is not None and self.B is not None and self.drift is not None:
            self.B.copy_(torch.from_numpy(forcing[:-1]))
            self.drift.copy_(torch.from_numpy(forcing[-1]))

    def _generator(self) -> Tensor:
        if self.B is None or self.drift is None:
            return self.matrix()
        return held_input_generator(self.matrix(), self.B, self.drift)

    def transition(self) -> Transition:
        """The matrices of one step."""
        if not self.continuous:
            return Transition(self.matrix(), self.B, self.drift, self.N)
        step = torch.linalg.matrix_exp(self._generator())
        if self.B is None:
            return Transition(step)
        d = self.B.shape[1]
        return Transition(step[:d, :d], step[d:-1, :d], step[-1, :d])

    def forward(
        self, z: Tensor, steps: int, inputs: Tensor | None = None, elapsed: Tensor | None = None
    ) -> Tensor:
        """z `(batch, d)` and its next `steps` values, or its values at the times `elapsed`."""
        if elapsed is None:
            return propagate(self.transition(), z, steps, inputs)
        generator, exact = self._generator(), not self.training
        if inputs is None:
            return flow(generator, z, elapsed, exact)
        states = [z]
        for held, interval in zip(inputs, elapsed.diff(dim=0), strict=True):
            whole = torch.cat([states[-1], held, torch.ones_like(held[:, :1])], 1)
            states.append(flow(generator, whole, interval[None])[0, :, : z.shape[1]])
        return torch.stack(states)


class DenseOperator(Operator):
    """Every entry of the learned block is a parameter, as in the paper."""

    def create(self, size: int) -> None:
        self.weight = nn.Parameter(torch.zeros(size, size))

    def block(self) -> Tensor:
        return self.weight

    def assign(self, block: Tensor) -> None:
        self.weight.copy_(block)
