"""The cost of a step inside the Trainer."""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable
from typing import Any, ClassVar

from lightning.pytorch import Callback, Trainer

from lran_lightning.cli.train import main

WARM_UP = 10


class Stopwatch(Callback):
    """Times laps of steps after a warm-up, with their batches, logging and progress bar."""

    lap = 1
    between: ClassVar[list[Callable[[], float]]] = []
    laps: ClassVar[list[list[float]]] = []

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        place = trainer.global_step % (WARM_UP + self.lap)
        if place == WARM_UP:
            self.start = time.perf_counter()
        elif place == 0:
            own = (time.perf_counter() - self.start) / self.lap
            self.laps.append([own, *(rival() for rival in self.between)])


def step_seconds(
    config: str, lap: int, laps: int, *options: str, rivals: tuple[Callable[[], float], ...] = ()
) -> list[list[float]]:
    """For each lap of `lran train` in this process: its seconds per step, then each rival's.

    The rivals run between the laps, so a machine whose speed drifts treats all alike.
    """
    Stopwatch.lap, Stopwatch.between, Stopwatch.laps = lap, list(rivals), []
    steps = laps * (WARM_UP + lap)
    short = [f"--trainer.max_steps={steps}", f"--trainer.val_check_interval={2 * steps}"]
    short += ["--trainer.callbacks=[]", "--trainer.callbacks+=tools.stopwatch.Stopwatch"]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        main(["--config", config, *short, *options, f"--out={folder}"])
    return Stopwatch.laps
