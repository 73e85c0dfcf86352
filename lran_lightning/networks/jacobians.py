"""Jacobians in closed form, for many rows at once.

A Jacobian by a weight is mostly zeros or a product of two thin factors. So it is kept as those
factors, and written straight into the columns where the solver needs it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class ByMatrix:
    """Of outputs that depend on `inputs @ weight`. A bias has a single input of 1.

    Attributes:
        inputs: `(rows, k)`.
        through: The outputs' Jacobian by that product, `([rows,] outputs, m)`; None for identity.
        transposed: Whether the weight is stored as `(m, k)`, as in `nn.Linear`.
    """

    inputs: Tensor
    through: Tensor | None = None
    transposed: bool = False

    def write(self, target: Tensor) -> None:
        """Into zeros of shape `(..., outputs, weights)`, whose leading axes hold the rows."""
        leading, k = target.shape[:-2], self.inputs.shape[1]
        inputs = self.inputs.reshape(*leading, k)
        table = (
            target.unflatten(-1, (-1, k)).mT if self.transposed else target.unflatten(-1, (k, -1))
        )
        if self.through is None:
            table.diagonal(dim1=-3, dim2=-1).copy_(inputs[..., None])
            return
        through = self.through if self.through.ndim == 2 else self.through.unflatten(0, leading)
        torch.mul(inputs[..., None, :, None].to(table), through[..., None, :].to(table), out=table)


@dataclass
class ByEntries:
    """Of outputs where weight k adds `inputs[:, k]` times itself to the output `targets[k]`."""

    inputs: Tensor
    targets: Tensor

    def write(self, target: Tensor) -> None:
        columns = torch.arange(len(self.targets), device=target.device)
        target[..., self.targets, columns] = self.inputs.unflatten(0, target.shape[:-2]).to(target)


@dataclass
class Dense:
    """Any Jacobian by a weight, as `(rows, outputs, weights)`."""

    values: Tensor

    def write(self, target: Tensor) -> None:
        target.copy_(self.values.unflatten(0, target.shape[:-2]))


ByWeights = dict[Tensor, ByMatrix | ByEntries | Dense]


@dataclass
class Jacobians:
    """Of a function's outputs at some rows.

    Attributes:
        by_rows: By its arguments side by side, `(rows, outputs, arguments)`.
        by_weights: By each of its weights.
    """

    by_rows: Tensor
    by_weights: ByWeights


def by_bias(rows: Tensor, through: Tensor | None = None) -> ByMatrix:
    return ByMatrix(rows.new_ones(len(rows), 1), through)
