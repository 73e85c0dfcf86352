"""Keeping the cost around a small network's step low."""

import os
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer

from ..training.datamodule import TrajectoryDataModule
from ..training.module import LRANModule

STEP_HOOKS = (
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
)
TRANSFER_HOOKS = (
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
)
MULTIPLY_ADDS_PER_THREAD = 4e7  # In a step's forward pass; with less, a thread costs time.


def _is_idle(owner: Any, base: type, name: str) -> bool:
    return getattr(getattr(owner, name), "__func__", None) is getattr(base, name)


def skip_idle_hooks(trainer: Trainer, module: LRANModule, datamodule: LightningDataModule) -> None:
    """Calling empty hooks takes Lightning a fifth of a small step. It skips any that is None."""
    for owner in (module, *trainer.callbacks):  # type: ignore[attr-defined]
        for name in STEP_HOOKS:
            if _is_idle(owner, LightningModule if owner is module else Callback, name):
                setattr(owner, name, None)
    if _is_idle(module, LRANModule, "training_step"):  # Else its signature is read in every step.
        vars(trainer.fit_loop.epoch_loop)["_build_kwargs"] = lambda _, batch, batch_idx: (
            OrderedDict(batch=batch, batch_idx=batch_idx)
        )
    shortcuts: dict[str, Any] = vars(module)
    if not trainer.gradient_clip_val:
        shortcuts["configure_gradient_clipping"] = None
    if all(_is_idle(datamodule, LightningDataModule, name) for name in TRANSFER_HOOKS):
        shortcuts["_on_before_batch_transfer"] = lambda batch, **_: batch
        shortcuts["_apply_batch_transfer_handler"] = lambda batch, device, **_: batch.to(
            device, non_blocking=True
        )


@contextmanager
def fitting_threads(
    trainer: Trainer, module: LRANModule, datamodule: TrajectoryDataModule
) -> Iterator[None]:
    """No more threads than the step can keep busy."""
    available = torch.get_num_threads()
    # A convolution uses each weight at many points.
    weights = sum(p.numel() * (20 if p.ndim > 2 else 1) for p in module.core.parameters())
    work = weights * datamodule.batch_size * module.data.train.horizon / trainer.world_size
    share = min(available, max(1, (os.cpu_count() or 1) // trainer.num_devices))
    torch.set_num_threads(max(1, min(share, int(work / MULTIPLY_ADDS_PER_THREAD))))
    try:
        yield
    finally:
        torch.set_num_threads(available)
