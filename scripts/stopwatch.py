"""The cost of a step inside the Trainer."""

import contextlib
import io
import tempfile
import time
from typing import Any

from lightning.pytorch import Callback, Trainer

from lran_lightning.cli.train import main

WARM_UP = 10


class Stopwatch(Callback):
    """Times the steps after the warm-up, with their batches, logging and progress bar."""

    seconds_per_step = 0.0

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if index == WARM_UP:
            self.start = time.perf_counter()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        Stopwatch.seconds_per_step = (time.perf_counter() - self.start) / (
            trainer.max_steps - WARM_UP
        )


def step_seconds(config: str, steps: int, *options: str) -> float:
    """From a short run of `lran train` in this process, with no validation in between."""
    short = [f"--trainer.max_steps={steps + WARM_UP}", f"--trainer.val_check_interval={2 * steps}"]
    short += ["--trainer.callbacks=[]", "--trainer.callbacks+=stopwatch.Stopwatch"]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        main(["--config", config, *short, *options, f"--out={folder}"])
    return Stopwatch.seconds_per_step
