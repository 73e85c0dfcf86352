"""A running average of the weights."""

import copy

import torch
from torch import nn

from ..model.core import Core

EVERY = 4  # Successive weights are so alike that more frequent updates add nothing.


class Average(nn.Module):
    """The weights of about the last `memory` steps, averaged.

    While the learning rate is high, the weights jitter. Their average is as good as a model that
    had been annealed there, so a run that overfits later still has a good early checkpoint.
    """

    def __init__(self, core: Core, memory: int) -> None:
        super().__init__()
        self.core, self.memory = copy.deepcopy(core).requires_grad_(False), memory

    @torch.no_grad()
    def update(self, core: Core, step: int) -> None:
        if step % EVERY == 0:
            weight = min(1.0, EVERY / min(self.memory, step / 8))
            torch._foreach_lerp_(list(self.core.parameters()), list(core.parameters()), weight)
            for own, buffer in zip(self.core.buffers(), core.buffers(), strict=True):
                own.copy_(buffer)
