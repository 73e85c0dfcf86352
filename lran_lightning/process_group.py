"""The processes that share a piece of work."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class ProcessGroup:
    """This process is number `rank` of `size`, and computes on `device`. By default, it is alone.

    Every member must make the same calls in the same order.
    """

    device: torch.device = torch.device("cpu")
    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, trainer: Any) -> "ProcessGroup":
        return cls(trainer.strategy.root_device, trainer.global_rank, trainer.world_size)

    @property
    def own(self) -> slice:
        """This member's part of a sequence."""
        return slice(self.rank, None, self.size)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over all members."""
        if self.size > 1:
            tensor = tensor.to(self.device, copy=True).contiguous()
            torch.distributed.all_reduce(tensor)
        return tensor

    def gather(self, value: Any) -> list[Any]:
        """Each member's value, by rank."""
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values


ONE_PROCESS = ProcessGroup()
