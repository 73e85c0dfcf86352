"""One run: a stock Trainer with our callbacks. `lran.fit` and `lran train` both end here."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.seed import isolate_rng
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from .. import run_folder
from ..errors import LRANError, at_least
from ..model import storage
from ..model.koopman import KoopmanModel
from ..networks.small import SnapshotDecoder
from ..training.datamodule import TrajectoryDataModule, planned_steps
from ..training.module import LRANModule
from ..training.presets import STOCHASTIC, TRAINERS
from . import slurm
from .folder import NothingToResume, RunFolder
from .keeper import BestModel
from .progress import StepProgress
from .results import Results
from .resume import LAST
from .search import ChooseSizes
from .signals import StopOnSignal
from .threads import FittingThreads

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


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed as `seed_everything` does, which other ranks follow, and undo it afterwards."""
    before = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    with isolate_rng(include_cuda=torch.cuda.is_initialized()):
        seed_everything(int(seed) % 2**32, verbose=False)
        try:
            yield
        finally:
            for name, value in before.items():
                os.environ.pop(name, None)
                os.environ.update({} if value is None else {name: value})


def dynamics_of(dynamics: str | None, pretrained: Any, stochastic: Any) -> str:
    """The preset whose Trainer options apply. A saved model is fine-tuned as it was trained."""
    if str(stochastic).lower() in ("true", "yes", "on"):
        return "stochastic"
    if pretrained is not None:
        model = pretrained if isinstance(pretrained, KoopmanModel) else storage.load(pretrained)
        if model.stochastic:
            return "stochastic"
        if isinstance(model.core.decoder, SnapshotDecoder) and dynamics not in TRAINERS:
            return "normal_form" if model.method == "normal_form" else "nonlinear"
    return dynamics or "linear"


def trainer_defaults(dynamics: str) -> dict[str, Any]:
    return TRAINER_DEFAULTS | (TRAINERS | {"stochastic": STOCHASTIC}).get(dynamics, {})


def is_first_rank() -> bool:
    """Also where there is no Trainer to ask."""
    return rank_zero_only(lambda: True, default=False)()


class _Opening(Callback):
    """Checks the first batches before anything is written, and says what is about to train."""

    def __init__(self, verbose: bool, resume: bool) -> None:
        self.verbose, self.resume = verbose, resume

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        module.setup(stage)
        trainer.datamodule.train_dataloader().check()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not (self.verbose and trainer.is_global_zero):
            return
        data, layout = module.data, module.preprocessor.layout
        step = "unknown" if layout.dt is None else f"{layout.dt:.6g} {layout.time_unit or ''}"
        lines = [
            *data.notes,
            f"State {layout.state_shape}, time step {step.strip()}, {len(data.train):,} training "
            f"windows of {data.train.horizon}, {module.latent_dim} latent dimensions, "
            f"{trainer.world_size} x {trainer.strategy.root_device.type}.",
        ]
        if data.chosen:
            chosen = ", ".join(f"{name} {value}" for name, value in data.chosen.items())
            lines.append(f"Chosen from the training data: {chosen}.")
        if trainer.ckpt_path:
            lines.append(f"Resuming from {trainer.ckpt_path}, up to step {planned_steps(trainer)}.")
        elif self.resume:
            lines.append("No checkpoint yet: starting.")
        print("\n".join(lines), flush=True)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * (given is not None)


def _callbacks(options: dict[str, Any], folder: RunFolder | None, verbose: bool) -> list[Callback]:
    given = _listed(options.get("callbacks"))
    if options.get("enable_checkpointing") and not any(isinstance(c, Checkpoint) for c in given):
        given.append(ModelCheckpoint())
    requeue: str | None = "SIGUSR1"
    for plugin in _listed(options.get("plugins")):
        if isinstance(plugin, SLURMEnvironment):
            requeue = plugin.requeue_signal.name if plugin.auto_requeue else None  # type: ignore[union-attr]
    bar = options.get("enable_progress_bar") is not False
    bar = bar and not any(isinstance(c, ProgressBar) for c in given)
    ours = [Results(verbose), FittingThreads(), BestModel(stops=True), StopOnSignal(requeue)]
    missing = [c for c in ours if not any(isinstance(other, type(c)) for other in given)]
    opening = _Opening(verbose, folder is not None and folder.resume)
    results, rest = ([c for c in missing if isinstance(c, Results) == x] for x in (True, False))
    # Results must score on all ranks before a baseline keeps the first one busy.
    return [
        opening,
        *results,
        *_listed(folder),
        *given,
        *rest,
        *[StepProgress()] * bar,
    ]


def _checkpoint(folder: RunFolder | None, nodes: int) -> Path | None:
    """Where to resume from. A requeued job finds the folder that it was writing."""
    if folder is None:
        return None
    if slurm.is_requeued():
        own = run_folder.written_by(str(slurm.job_key()), folder.folder, folder.numbered)
        if own is not None:
            folder.folder, folder.resume, folder.numbered = own, True, False
    # Another node cannot see whether the first has a checkpoint, so all try for one.
    path = folder.folder / LAST
    return path if folder.resume and (nodes > 1 or path.exists()) else None


def run(
    options: dict[str, Any],
    module: LRANModule,
    datamodule: TrajectoryDataModule,
    folder: RunFolder | None,
    verbose: bool,
) -> None:
    """Train with these Trainer options, then score, save and report; see `module.outcome`."""
    if options.get("max_epochs") in (None, -1):
        at_least(1, max_steps=options["max_steps"])
    if isinstance(interval := options["val_check_interval"], int) and interval < 1:
        raise LRANError(f"val_check_interval is {interval}. Give a positive number of steps.")
    checkpoint = _checkpoint(folder, options.get("num_nodes", 1))
    if folder and not (folder.resume or folder.numbered) and is_first_rank():
        run_folder.check_free(folder.folder)  # Sooner than the data are ready.
    options = options | {
        "callbacks": [ChooseSizes(verbose, checkpoint), *_callbacks(options, folder, verbose)]
    }
    options["enable_checkpointing"] = True
    if options.get("logger") in (None, True):
        options["logger"] = False
    if job := slurm.job_id():  # Lightning would resume any hpc_ckpt_*.ckpt that it finds there.
        options["default_root_dir"] = Path(options.get("default_root_dir") or ".", f"job-{job}")
    try:
        try:
            Trainer(**options).fit(module, datamodule, ckpt_path=checkpoint, weights_only=True)
        except NothingToResume:
            Trainer(**options).fit(module, datamodule)
    except SIGTERMException:  # It came during set-up, and Lightning would exit with 0.
        raise SystemExit(128 + signal.SIGTERM) from None
