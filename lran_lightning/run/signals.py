"""Stopping on SIGTERM or Ctrl-C, with a checkpoint."""

import signal
import threading
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from ..errors import Interrupted
from .keeper import Keeper, between_steps

SIGNALS = (signal.SIGINT, signal.SIGTERM)
POLL_STEPS = 20  # Ranks must agree to stop, and asking each other makes the host wait.


class StopOnSignal(Checkpoint):
    """Finishes the step, saves `last.ckpt` and raises Interrupted. A second Ctrl-C is immediate."""

    def __init__(self, keeper: Keeper) -> None:
        self.keeper, self.received = keeper, 0
        self._previous: dict[signal.Signals, Any] = {}

    def _handle(self, number: int, frame: Any) -> None:
        if self.received == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._handle) for number in SIGNALS}

    def _restore(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        self._previous = {}

    def _stop_if_asked(self, trainer: Trainer, module: Any) -> None:
        number = self.received
        if trainer.world_size > 1:
            votes = torch.tensor([number], device=module.device)
            number = int(trainer.strategy.reduce(votes, reduce_op="max"))
        if number:
            self.keeper.save_last(trainer, module)
            raise Interrupted(number, trainer.global_step, module.folder)

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        asking = self.received if trainer.world_size == 1 else trainer.global_step % POLL_STEPS == 0
        # A resumed run would skip a validation that is due now, so that comes first.
        due = (batch_idx + 1) % (trainer.val_check_batch or float("inf")) == 0
        if (
            asking
            and between_steps(trainer)
            and not due
            and trainer.global_step < trainer.max_steps
        ):
            self._stop_if_asked(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.sanity_checking and between_steps(trainer):
            self._stop_if_asked(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._stop_if_asked(trainer, module)
        self._restore()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._restore()
