"""The paper's operator."""

import torch
from torch import Tensor, nn

from ..networks.jacobians import ByMatrix, ByWeights
from .base import Operator


class DenseOperator(Operator):
    """Every entry of the learned block is a parameter, as in the paper."""

    def create(self, size: int) -> None:
        self.weight = nn.Parameter(torch.zeros(size, size))

    def block(self) -> Tensor:
        return self.weight

    def assign(self, block: Tensor) -> None:
        self.weight.copy_(block)

    def block_jacobians(self, z: Tensor) -> ByWeights | None:
        if type(self).block is not DenseOperator.block:
            return None
        first, eye = len(self.fixed), torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
        return {self.weight: ByMatrix(z[:, first:], eye[:, first:] if first else None)}
