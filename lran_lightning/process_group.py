"""The processes that share a piece of work."""

import time
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

LONGEST_WAIT = timedelta(days=365)


@dataclass(frozen=True)
class ProcessGroup:
    """This process is number `rank` of `size`, and computes on `device`. By default, it is alone.

    Every member must make the same calls in the same order.
    """

    device: torch.device = torch.device("cpu")
    rank: int = 0
    size: int = 1
    waiting_room: Any = None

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
            self.wait()
            torch.distributed.all_gather_object(values, value, self.waiting_room)
        return values

    def patient(self) -> "ProcessGroup":
        """The same members, who can wait for each other for any time, as during a search."""
        if self.size == 1:
            return self
        room = torch.distributed.new_group(backend="gloo", timeout=LONGEST_WAIT)
        return replace(self, waiting_room=room)

    def wait(self) -> None:
        """Until all members of a `patient` group are here. A signal still gets through."""
        if self.waiting_room is None:
            return
        arrival = torch.distributed.all_reduce(
            torch.zeros(1), group=self.waiting_room, async_op=True
        )
        while not arrival.is_completed():
            time.sleep(0.002)
        arrival.wait()


ONE_PROCESS = ProcessGroup()
