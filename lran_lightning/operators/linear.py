"""The paper's operator."""

import torch
from torch import Tensor, nn

from .base import Operator


class DenseOperator(Operator):
    """Every entry of the learned block is a parameter, as in the paper."""

    def create(self, size: int) -> None:
        self.weight = nn.Parameter(torch.zeros(size, size))

    def block(self) -> Tensor:
        return self.weight

    def assign(self, block: Tensor) -> None:
        self.weight.copy_(block)
