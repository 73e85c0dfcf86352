"""Keeps the best model, and the checkpoint from which a run resumes."""

import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..metrics import pooled_error
from ..model import storage
from ..model.koopman import KoopmanModel
from ..training.datamodule import VAL_WINDOWS
from ..training.module import LRANModule
from .resume import SETTINGS_KEY


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes checkpoints atomically, and reads nothing but plain data."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        storage.write(checkpoint, path)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        return storage.read(Path(path))


def between_steps(trainer: Trainer) -> bool:
    """Whether no accumulated gradient is waiting, so that a checkpoint would be complete."""
    return (trainer.fit_loop.epoch_loop.batch_idx + 1) % trainer.accumulate_grad_batches == 0


class Keeper(Checkpoint):
    """After each validation: `model.ckpt` if the model is the best yet, then `last.ckpt`.

    The untrained start and the final weights compete too. Being a Checkpoint makes Lightning call
    this after all other callbacks.

    Attributes:
        history: Step and pooled error of each validation.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        self.best: dict[str, Any] | None = None
        self.history: list[tuple[int, float]] = []
        self.lowest, self.seconds = float("inf"), 0.0
        self._since = time.perf_counter()
        self._rng: torch.Tensor | None = None

    def best_model(self, module: LRANModule) -> KoopmanModel:
        assert self.best is not None
        return module.to_model(self.best["weights"], self.best["step"])

    def _compete(self, trainer: Trainer, module: LRANModule, error: float | None = None) -> None:
        step = trainer.global_step
        if self.history and self.history[-1][0] == step:
            return
        if error is None:
            error = pooled_error(module.to_core(), module.data.val, VAL_WINDOWS)
            error = trainer.strategy.broadcast(error)
            if trainer.logger is not None:
                trainer.logger.log_metrics({"val/pooled_error": error}, max(0, step - 1))
        self.history.append((step, error))
        if self.best is None or error < self.lowest:
            weights = {k: v.detach().cpu().clone() for k, v in module.kept.state_dict().items()}
            self.best, self.lowest = {"weights": weights, "step": step}, error
            if module.folder is not None and trainer.is_global_zero:
                self.best_model(module).save(module.folder / "model.ckpt")

    def save_last(self, trainer: Trainer, module: LRANModule) -> None:
        healthy = not module.diverged and all(p.isfinite().all() for p in module.parameters())
        if module.folder is not None and healthy and between_steps(trainer):
            trainer.save_checkpoint(module.folder / "last.ckpt", weights_only=False)

    def _tick(self) -> None:
        now = time.perf_counter()
        self.seconds, self._since = self.seconds + now - self._since, now

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._since = time.perf_counter()
        if self._rng is not None:
            torch.set_rng_state(self._rng)
        if self.best is None:
            self._compete(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._compete(trainer, module, float(trainer.callback_metrics["val/pooled_error"]))
            self.save_last(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.history[-1][0] != trainer.global_step:
            self._compete(trainer, module)
            self.save_last(trainer, module)
        self._tick()

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[SETTINGS_KEY] = self.settings
        if trainer.is_global_zero:  # So that lran.load opens the checkpoint as well.
            checkpoint.update(storage.pack(module.to_model()))

    def state_dict(self) -> dict[str, Any]:
        self._tick()
        kept = {name: getattr(self, name) for name in ("best", "history", "lowest", "seconds")}
        return {**kept, "_rng": torch.get_rng_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)
