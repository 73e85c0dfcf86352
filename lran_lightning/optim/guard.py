"""Gradient clipping that also keeps non-finite gradients away from the optimizer."""

from collections.abc import Iterable

import torch
from torch import Tensor


class GradientGuard:
    """Works on the device, in one flat buffer, so a step never waits for the host.

    Attributes:
        failures: How many steps in a row have had their gradient replaced by zero.
    """

    def __init__(self, parameters: Iterable[Tensor], max_norm: float | None) -> None:
        self.parameters, self.max_norm = list(parameters), max_norm
        sizes = [p.numel() for p in self.parameters]
        self.flat = self.parameters[0].new_zeros(sum(sizes))
        pieces = zip(self.flat.split(sizes), self.parameters, strict=True)
        self.views = [piece.view_as(p) for piece, p in pieces]
        self.failures = self.flat.new_zeros(())

    def __call__(self) -> None:
        views, grads = self.views, [p.grad for p in self.parameters if p.grad is not None]
        if len(grads) < len(views):
            self.flat.zero_()
            views = [v for v, p in zip(views, self.parameters, strict=True) if p.grad is not None]
        torch._foreach_copy_(views, grads)
        norm = torch.linalg.vector_norm(self.flat)
        # On the CPU, looking at a value is free.
        if norm.is_cpu and norm.item() < (self.max_norm or torch.inf):
            self.failures.zero_()
            return
        finite = norm < torch.inf
        self.failures.add_(1).masked_fill_(finite, 0)
        if self.max_norm:
            self.flat.mul_((self.max_norm / norm).clamp_(max=1))
        torch.where(finite, self.flat, self.flat.new_zeros(()), out=self.flat)
        torch._foreach_copy_(grads, views)
