"""The callback that gives a run its folder."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO

from .. import run_folder
from ..errors import LRANError
from ..model import packing, storage
from . import slurm
from .resume import LAST, SETTINGS_KEY, check_resumable, run_settings


class NothingToResume(LRANError):
    """The first rank's folder has no checkpoint."""


class _Board(TensorBoardLogger):
    def save(self) -> None:
        """No hparams.yaml: config.yaml has the settings."""


class _FolderIO(TorchCheckpointIO):
    """Writes `last.ckpt` atomically. The first rank reads it for all: they may share no disk."""

    def __init__(self, trainer: Trainer, last: Path) -> None:
        self.strategy, self.last = trainer.strategy, last

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if Path(path) != self.last:
            return super().save_checkpoint(checkpoint, path, storage_options)
        return packing.write(checkpoint, path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> Any:
        if Path(path) != self.last:
            return super().load_checkpoint(path, *args, **kwargs)
        found = self.strategy.is_global_zero and self.last.exists()
        content = self.strategy.broadcast(storage.read(self.last) if found else None)
        if content is None:
            raise NothingToResume(f"{self.last} does not exist. Start the run without ckpt_path.")
        return content


class RunFolder(Callback):
    """Takes and locks a folder, and writes the run's settings there.

    BestModel, Results and KDMDBaseline then put their files into it.
    """

    def __init__(
        self, folder: str | Path, resume: bool = False, numbered: bool = False, board: bool = False
    ) -> None:
        """
        Args:
            folder: Where the run writes.
            resume: Whether it may hold this same run; give `fit` its `last.ckpt` as `ckpt_path`.
            numbered: Whether a name that is taken gets a number, instead of being refused.
            board: Whether to add a TensorBoard logger that writes into the folder.
        """
        self.folder, self.resume = Path(folder).expanduser(), resume
        self.numbered, self.board = numbered, board
        self.config: Callable[[Trainer, Any], str] | None = None
        self._held = ExitStack()

    def _open(self) -> Path:
        folder = self.folder
        if self.resume:
            check_resumable(folder, self._settings)
        elif not self.numbered:
            run_folder.check_free(folder)
        if not (self.resume and (folder / run_folder.MARKER).exists()):
            folder = run_folder.claim(folder, self.numbered)
        self._held.enter_context(run_folder.locked(folder))
        for leftover in *folder.glob(".partial-*"), folder / run_folder.BEST:
            leftover.unlink(missing_ok=True)  # An earlier winner has not met the model to come.
        return folder

    def _config_text(self, trainer: Trainer, module: Any) -> str:
        if self.config is not None:
            return self.config(trainer, module)
        record = {**self._settings, "trainer.max_steps": trainer.max_steps}
        return "# A record of a run from Python, whose arrays are not stored.\n" + yaml.dump(record)

    def _write(self, folder: Path, config: str) -> None:
        run_folder.mark(folder, slurm.job_key())
        run_folder.write_text(folder / "config.yaml", config)

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if stage != "fit":
            return
        module.setup(stage)  # Bad settings leave no folder.
        self._settings = run_settings(trainer, module, trainer.datamodule)  # type: ignore[attr-defined]
        config, name, refusal = self._config_text(trainer, module), "", ""
        if trainer.is_global_zero:
            try:
                self._write(folder := self._open(), config)
                name = folder.name
            except LRANError as error:  # The other ranks must hear of it, or they would wait.
                refusal = str(error)
        name, refusal = trainer.strategy.broadcast((name, refusal))
        if refusal:
            raise LRANError(refusal)
        module.folder = folder = self.folder.with_name(name) if self.numbered else self.folder
        if trainer.local_rank == 0 and not (folder / "config.yaml").exists():
            self._write(folder, config)  # A node with a disk of its own needs these to resume.
        trainer.strategy.checkpoint_io = _FolderIO(trainer, folder / LAST)
        if self.board and not any(isinstance(logger, _Board) for logger in trainer.loggers):
            trainer.loggers = [*trainer.loggers, _Board(folder, "", "", default_hp_metric=False)]

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[SETTINGS_KEY] = getattr(self, "_settings", None)

    def teardown(self, trainer: Trainer, module: Any, stage: str) -> None:
        self._held.close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._held.close()
