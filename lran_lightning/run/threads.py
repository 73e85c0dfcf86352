"""Using no more threads than a step can keep busy."""

import os
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

MULTIPLY_ADDS_PER_THREAD = 4e7  # In a step's forward pass; with less, a thread costs time.


class FittingThreads(Callback):
    """Lowers torch's thread count while a small model trains."""

    _available: int | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._available = torch.get_num_threads()
        # A convolution uses each weight at many points.
        weights = sum(p.numel() * (20 if p.ndim > 2 else 1) for p in module.core.parameters())
        rows = trainer.datamodule.batch_size * module.data.train.horizon  # type: ignore[attr-defined]
        share = min(self._available, max(1, (os.cpu_count() or 1) // trainer.num_devices))
        wanted = int(weights * rows / trainer.world_size / MULTIPLY_ADDS_PER_THREAD)
        torch.set_num_threads(max(1, min(share, wanted)))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._available:
            torch.set_num_threads(self._available)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, module)
