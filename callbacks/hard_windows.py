"""Training more often on the windows that are forecast badly."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from lran_lightning.errors import LRANError, at_least
from lran_lightning.run.keeper import between_steps
from lran_lightning.training.loaders import Focus

POWER = 0.75  # Of a window's error in its chance. Below 1, so that a few cannot take over.
FLOOR = 1e-3  # Of the mean |x|^2, under the relative errors.


class HardWindows(Callback):
    """Draws most of each batch with chances that grow with the windows' relative errors.

    This pays where rare states carry much of the error, as near a saddle. It would chase outliers
    just as eagerly, so it is for clean data.
    """

    def __init__(self, every: int = 250, share: float = 0.8, windows: int = 20_000) -> None:
        """
        Args:
            every: Steps between measurements of the errors.
            share: Part of a batch that is drawn by error; the rest is uniform.
            windows: How many training windows are measured, drawn anew each time.
        """
        at_least(1, every=every, windows=windows)
        if not 0 <= share <= 1:
            raise LRANError(f"share is {share}. Give a number from 0 to 1.")
        self.every, self.share, self.windows = every, share, windows
        self.training_settings = f"HardWindows({every}, {float(share)}, {windows})"
        self._state: dict[str, torch.Tensor] = {}

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        self._state = {}  # An earlier run's windows mean nothing here. A checkpoint loads later.

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._steer(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.global_step % self.every == 0 and between_steps(trainer):
            state = self._measure(module, trainer.global_step) if trainer.is_global_zero else {}
            self._state = trainer.strategy.broadcast(state)
            self._steer(trainer)

    def _steer(self, trainer: Trainer) -> None:
        loader: Any = trainer.train_dataloader
        found = {name: tensor.numpy() for name, tensor in self._state.items()}
        loader.focus = Focus(found["index"], found["chances"], self.share) if found else None

    @torch.no_grad()
    def _measure(self, module: Any, step: int) -> dict[str, torch.Tensor]:
        core, windows = module.to_core(), module.data.train
        pieces, errors, sizes = list(windows.pieces(self.windows, seed=step)), [], []
        for index in pieces:
            batch = windows.gather(index, scored=False)
            truth = batch.x[..., : core.sizes.decoder_outputs]
            errors.append((core(batch) - truth).square().sum(-1))
            sizes.append(truth.square().sum(-1))
        error, size = torch.cat(errors, 1), torch.cat(sizes, 1)
        weights = (error / (size + FLOOR * size.mean())).mean(0) ** POWER
        chances = weights / weights.sum()
        if not chances.isfinite().all():
            return {}
        return {"index": torch.from_numpy(np.concatenate(pieces)), "chances": chances}

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict
