"""A linear step with a nonlinear term."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import LRANError, at_least
from ..networks.correction import LIMIT, Correction, padded
from ..sizes import Sizes
from .backend import prefers_numpy
from .linear import DenseOperator


class NonlinearOperator(DenseOperator):
    """z_next = z K + u B + c + f(z, u), where f is a polynomial or a layer of tanh units.

    f is bounded: a polynomial's arguments are held at twice their range in the training data. So
    with a stable K, every forecast stays finite.
    """

    B: Any
    drift: Tensor

    def __init__(
        self,
        degree: int | None = None,
        width: int = 16,
        affine: bool = False,
        feedthrough: bool = False,
        dead_time: int | list[int] = 0,
        fixed_discrete: Sequence[float | complex | str] = (),
        fixed_continuous: Sequence[float | complex | str] = (),
    ) -> None:
        """
        Args:
            degree: Makes f a polynomial of this degree in z and u.
            width: Otherwise, the number of tanh units.
            affine: Leave u out of f, as for a force on a mass. That holds better for larger inputs.
            feedthrough: The decoder sees z + u D, so an input shows in the snapshot of its own row.
            dead_time: Steps before an input begins to act, for all inputs or for each. The model
                needs more delays than that.
            fixed_discrete: Known eigenvalues, such as 1 for an integrator. f does not see their
                coordinates, so every linearisation has them.
        """
        super().__init__(fixed_discrete, fixed_continuous)
        at_least(1, degree=degree, width=width)
        self.degree, self.width = degree or 1, 0 if degree else width
        self.affine, self.feedthrough, self.dead_time = affine, feedthrough, dead_time

    def build(self, sizes: Sizes) -> None:
        super().build(sizes)
        given = self.dead_time
        self.lags = list(given) if isinstance(given, Sequence) else [given] * sizes.inputs
        if (self.feedthrough or given) and not sizes.inputs:
            raise LRANError("feedthrough and dead_time need inputs, and the data have none.")
        if len(self.lags) != sizes.inputs or not all(0 <= k < sizes.delays for k in self.lags):
            raise LRANError(
                f"dead_time is {given}. Give one number, or one for each of {sizes.inputs} inputs, "
                f"from 0 to less than the {sizes.delays} delays."
            )
        if not (seen := self.learned + sizes.inputs * (not self.affine)):
            raise LRANError("Every eigenvalue is fixed, which leaves f nothing. Raise latent_dim.")
        self.f = Correction(seen, sizes.latent, self.degree, self.width)
        self.drift = nn.Parameter(torch.zeros(sizes.latent))  # Its equilibria may lie anywhere.
        if self.feedthrough:
            self.D = nn.Parameter(torch.zeros(sizes.inputs, sizes.latent))

    def nonlinear_parameters(self) -> list[Tensor]:
        return list(self.f.parameters())

    def is_untried(self) -> bool:
        return not all(parameter.any() for parameter in self.f.parameters())

    def step(self, z: Tensor, u: Tensor | None) -> Tensor:
        linear = z @ self.matrix() + self.drift
        return self.f(self.arguments(z, u), linear if u is None else linear + u @ self.B)

    def arguments(self, z: Tensor, u: Tensor | None) -> Tensor:
        """What f sees."""
        free = z[:, len(self.fixed) :]
        return free if u is None or self.affine else torch.cat([free, u], 1)

    def forward(
        self, z: Tensor, steps: int, inputs: Tensor | None = None, elapsed: Tensor | None = None
    ) -> Tensor:
        if not prefers_numpy(z) or elapsed is not None or not (self.width or self.degree > 1):
            return super().forward(z, steps, inputs, elapsed)
        inputs = z.new_zeros(steps, len(z), 0) if inputs is None else inputs
        forcing = self.drift if self.B is None else inputs @ self.B + self.drift
        inputs = inputs[..., :0] if self.affine else inputs
        roll = _roll_network if self.width else _roll_polynomial
        with np.errstate(all="ignore"):
            return roll(self.matrix(), self.f, z, inputs, forcing.expand(steps, *z.shape))


def _with_last_row(rows: Tensor) -> Tensor:
    """Zeros for the step after the last. In torch 2.6, `pad` refuses rows of no width."""
    return torch.cat([rows, rows.new_zeros(1, *rows.shape[1:])])


def _roll_network(K: Tensor, f: Correction, z: Tensor, inputs: Tensor, forcing: Tensor) -> Tensor:
    """The row [z, units] follows from the one before by a single product and a tanh."""
    d, seen = z.shape[1], len(f.inner) - inputs.shape[2]
    by_state = torch.cat([f.inner.new_zeros(d - seen, f.inner.shape[1]), f.inner[:seen]])
    free = torch.cat([z[None], forcing])
    driven = _with_last_row(inputs @ f.inner[seen:]) + f.shift
    rows = torch.cat([free, free @ by_state + driven], 2)
    matrix = torch.cat([K, f.outer])
    product, table = torch.cat([matrix, matrix @ by_state], 1).numpy(), rows.numpy()
    for now, later, units in zip(table, table[1:], table[..., d:], strict=False):
        np.tanh(units, out=units)
        later += now.dot(product)
    return rows[..., :d]


def _roll_polynomial(
    K: Tensor, f: Correction, z: Tensor, inputs: Tensor, forcing: Tensor
) -> Tensor:
    """Each row is [z, u, 1], so that every monomial is a product of `degree` of its entries."""
    d, size = z.shape[1], z.shape[1] + inputs.shape[2]
    index = padded(f.monomials.factors, len(f.reach)) + size - len(f.reach)
    reach = nn.functional.pad(f.reach, (size - len(f.reach), 1), value=1)
    weights = nn.functional.pad(f.polynomial / reach[index].prod(0)[:, None], (0, size + 1 - d))
    matrix, high = nn.functional.pad(K, (0, size + 1 - d, 0, size + 1 - d)), LIMIT * reach
    held = _with_last_row(inputs)
    rows = nn.functional.pad(torch.cat([torch.cat([z[None], forcing]), held], 2), (0, 1), value=1)
    table, top, factors = rows.numpy(), high.numpy(), index.numpy()
    bottom, linear, curved = -top, matrix.numpy(), weights.numpy()
    for now, later in zip(table, table[1:], strict=False):
        products = np.multiply.reduce(np.minimum(np.maximum(now, bottom), top).take(factors, 1), 1)
        later += now.dot(linear) + products.dot(curved)
    return rows[..., :d]
