"""Learning-rate schedules. They have no state, so a resumed run follows them exactly."""

import math
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ..component import Component
from ..errors import LRANError, at_least, undefined


class Schedule(Component):
    """The factor on the optimizer's learning rate."""

    def forward(self, step: int, total: int) -> float:
        """The factor at `step`, counted from 0, of `total` steps."""
        raise undefined(self, "forward")


class CosineSchedule(Schedule):
    """A linear rise over `warmup` steps; after the share `hold` of all, half a cosine to zero."""

    def __init__(self, warmup: int = 100, hold: float = 0.0) -> None:
        super().__init__()
        at_least(0, warmup=warmup)
        if not 0 <= hold < 1:
            raise LRANError(f"hold is {hold}. Give a share of at least 0 and below 1.")
        self.warmup, self.hold = warmup, hold

    def forward(self, step: int, total: int) -> float:
        rise = min(1.0, (step + 1) / max(1, min(self.warmup, total // 4)))
        held = self.hold * total
        return rise * (1 + math.cos(math.pi * max(0, step - held) / (total - held))) / 2


class GeometricSchedule(Schedule):
    """factor^(step / steps), as in the paper."""

    def __init__(self, factor: float = 0.01, steps: int = 400_000) -> None:
        super().__init__()
        at_least(1, steps=steps)
        self.factor, self.steps = factor, steps

    def forward(self, step: int, total: int) -> float:
        return self.factor ** (step / self.steps)


class Scheduler(LRScheduler):
    """Follows a Schedule over `total` steps."""

    def __init__(self, optimizer: Optimizer, schedule: Schedule, total: int) -> None:
        self.schedule, self.total = schedule, total
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        factor = self.schedule.forward(self.last_epoch, self.total)
        return [rate * factor for rate in self.base_lrs]

    get_last_lr = get_lr

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """`total` is the new run's, so more steps stretch the schedule from this step on."""
        self.last_epoch, groups = state_dict["last_epoch"], self.optimizer.param_groups
        self.base_lrs = [group.get("initial_lr", group["lr"]) for group in groups]
        for group, rate in zip(groups, self.get_lr(), strict=True):
            group["lr"] = rate
