"""One run, from a built Trainer to its results. `lran.fit` and `lran train` both end here."""

import logging
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from .. import run_folder
from ..errors import LRANError, at_least
from ..model.koopman import KoopmanModel
from ..model.reencoding import choose_reencoding
from ..training.datamodule import TrajectoryDataModule, training_dtype
from ..training.module import LRANModule
from .keeper import Keeper, SafeCheckpointIO
from .progress import StepProgress
from .results import conclude
from .resume import checkpoint_for, run_settings
from .signals import StopOnSignal
from .threads import fitting_threads, skip_idle_hooks

TRAINER_DEFAULTS: dict[str, Any] = {
    "max_steps": 4000,
    "max_epochs": -1,
    "val_check_interval": 200,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 50,
    # Apple's GPUs have no float64, which the metrics need.
    "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
    "devices": 1,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners, and its advice about DataLoaders, which are not used."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@dataclass
class Output:
    """Where a run writes.

    Attributes:
        numbered: Whether a taken name gets a number instead of being refused.
        config: Gives the text of `config.yaml`, once all settings are chosen.
    """

    folder: Path
    config: Callable[[], str]
    resume: bool = False
    numbered: bool = False


class _Board(TensorBoardLogger):
    def save(self) -> None:
        """No hparams.yaml: config.yaml has the settings."""


class _OpenFolder(Callback):
    """Once the ranks can talk: one takes the folder and tells the others its name."""

    def __init__(self, output: Output, default_logger: bool, held: ExitStack) -> None:
        self.held = held
        self.output, self.config, self.default_logger = output, output.config(), default_logger

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        output, folder = self.output, self.output.folder
        if trainer.is_global_zero:
            if not (output.resume and (folder / run_folder.MARKER).exists()):
                folder = run_folder.claim(folder, output.numbered)
            self.held.enter_context(run_folder.locked(folder))
            for leftover in folder.glob(".partial-*"):
                leftover.unlink()
            run_folder.write_text(folder / "config.yaml", self.config)
        module.folder = Path(trainer.strategy.broadcast(str(folder)))
        if self.default_logger:
            trainer.logger = _Board(module.folder, "", "", default_hp_metric=False)


def _describe(module: LRANModule, trainer: Trainer) -> str:
    data, layout = module.data, module.data.preprocessor.layout
    step = "unknown" if layout.dt is None else f"{layout.dt:.6g} {layout.time_unit or ''}".strip()
    lines = [
        *data.notes,
        f"State {layout.state_shape}, time step {step}, {len(data.train):,} training windows of "
        f"{data.train.horizon}, {module.latent_dim} latent dimensions, "
        f"{trainer.world_size} x {trainer.strategy.root_device.type}.",
    ]
    if data.chosen:
        chosen = ", ".join(f"{name} {value}" for name, value in data.chosen.items())
        lines.append(f"Chosen from the training data: {chosen}.")
    return "\n".join(lines)


def run(
    trainer: Trainer,
    module: LRANModule,
    datamodule: TrajectoryDataModule,
    output: Output | None,
    verbose: bool,
    default_logger: bool = True,
) -> KoopmanModel:
    """Train, then score, save and report. Returns the best model."""
    at_least(1, max_steps=trainer.max_steps)
    if trainer.max_epochs not in (None, -1) and not trainer.fast_dev_run:  # type: ignore[attr-defined]
        raise LRANError("Training counts steps, not epochs. Set max_steps instead of max_epochs.")
    if output and not (output.resume or output.numbered):
        run_folder.check_free(output.folder)
    if getattr(trainer.strategy.launcher, "_start_method", None):
        raise LRANError("Several devices need a script and strategy ddp, not a notebook or spawn.")
    # Before any other process starts: the data are made once, and bad settings leave no folder.
    module.build(datamodule, training_dtype(trainer))
    datamodule.trainer = trainer
    if not all(batch.x.isfinite().all() for batch in datamodule.train_dataloader().batches(0)):
        raise LRANError(
            "A training batch is not finite: a symmetry moves missing points, or the values "
            "overflow float32. Turn augment off, or scale the data."
        )
    settings = run_settings(trainer, module, datamodule) if output else {}
    checkpoint = checkpoint_for(output.folder, settings) if output and output.resume else None
    if verbose and trainer.is_global_zero:
        print(_describe(module, trainer), flush=True)
        if output and output.resume:
            print(
                f"Resuming from {checkpoint}, up to step {trainer.max_steps}."
                if checkpoint
                else "No checkpoint yet: starting."
            )

    keeper, held = Keeper(settings), ExitStack()
    given = trainer.callbacks  # type: ignore[attr-defined]
    stock = [c for c in given if isinstance(c, ProgressBar) and _is_stock(c)]
    trainer.callbacks = [  # type: ignore[attr-defined]
        *([_OpenFolder(output, default_logger, held)] if output else []),
        *(callback for callback in given if callback not in stock),
        *([StepProgress()] if stock else []),
        keeper,
        StopOnSignal(keeper),
    ]
    if default_logger:
        trainer.loggers = [
            x for x in trainer.loggers if type(x) not in (CSVLogger, TensorBoardLogger)
        ]
    skip_idle_hooks(trainer, module, datamodule)
    trainer.strategy.checkpoint_io = SafeCheckpointIO()
    with held:
        with fitting_threads(trainer, module, datamodule):
            try:
                trainer.fit(module, datamodule=datamodule, ckpt_path=checkpoint, weights_only=True)
            except SIGTERMException:  # It came during set-up, and Lightning would exit with 0.
                raise SystemExit(128 + signal.SIGTERM) from None
        # No collective call follows, so the first rank may take its time.
        model = keeper.best_model(module)
        choose_reencoding(model, module.data)
        if trainer.is_global_zero and (output or verbose or len(module.data.test)):
            conclude(model, module, datamodule, keeper, verbose)
    return model


def _is_stock(bar: ProgressBar) -> bool:
    """Lightning's own bars count epochs, of which there is only one."""
    return type(bar).__module__.rpartition(".")[0] == TQDMProgressBar.__module__.rpartition(".")[0]
