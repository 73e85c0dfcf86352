"""Re-initialising K by EDMD on the current encoder."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from lran_lightning.classical.dynamics import drive_of, elapsed_of, fit_dynamics
from lran_lightning.errors import LRANError, at_least
from lran_lightning.training.datamodule import planned_steps


class EDMDReinit(Callback):
    """K <- (G + ridge I)^+ A on the latent states, every so often early in training.

    Only the learned block changes, and the optimizer forgets its history of that block. The update
    ignores the reconstruction error, so the last steps should be left to the gradient.
    """

    def __init__(
        self, every: int = 100, until: float = 0.2, pairs: int = 2000, ridge: float = 0.0
    ) -> None:
        """
        Args:
            every: Steps between updates.
            until: Share of the run's steps in which they happen.
            pairs: Training pairs in the regression.
            ridge: Tikhonov regularisation.
        """
        at_least(1, every=every, pairs=pairs)
        if not 0 <= until <= 1 or ridge < 0:
            raise LRANError(f"until is {until} and ridge {ridge}. Give 0 to 1, and zero or more.")
        self.every, self.until, self.pairs, self.ridge = every, until, pairs, ridge
        self.training_settings = f"EDMDReinit({every}, {float(until)}, {pairs}, {float(ridge)})"

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if module.core.sizes.parameters:
            raise LRANError("EDMDReinit finds one K for all parameter values. Remove it.")

    def on_train_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, batch_idx: int
    ) -> None:
        step, operator = trainer.global_step, module.core.operator
        due = (step + 1) % self.every == 0 and step < self.until * planned_steps(trainer)
        if not due or not operator.learned or batch_idx % trainer.accumulate_grad_batches:
            return
        block = self._solve(module) if trainer.is_global_zero else None
        block = trainer.strategy.broadcast(block)
        if block is not None:
            operator.set_dynamics(block)
            for optimizer in trainer.optimizers:
                for name in operator.block_parameters:
                    optimizer.state.pop(operator.get_parameter(name), None)

    @torch.no_grad()
    def _solve(self, module: Any) -> np.ndarray | None:
        pairs, operator = module.data.train.pairs(self.pairs), module.core.operator
        z = module.core.encode(pairs.x.to(module.device)).cpu().double().numpy()
        if not np.isfinite(z).all():
            return None
        drive = drive_of(pairs, drift=True)
        if operator.bilinear:
            drive = np.hstack(
                [drive, (drive[:, :-1, None] * z[0][:, None]).reshape(len(drive), -1)]
            )
        before, after = z[..., -operator.learned :]
        elapsed = elapsed_of(pairs)
        return fit_dynamics(before, after, drive, elapsed, operator.continuous, self.ridge)[0]
