"""The end of a run: every method scored on the same windows, saved and summed up."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from ..analysis.bands import bands_of
from ..analysis.uncertainty import covariance_root
from ..classical.methods import DMD
from ..classical.subspace import subspace_baseline
from ..errors import Interrupted
from ..metrics import score
from ..model import packing, storage
from ..model.koopman import KoopmanModel
from ..model.reencoding import choose_reencoding
from ..process_group import ProcessGroup
from ..report import verdict
from ..report.bands import coverage
from ..report.build import write_report
from ..report.scores import FEW_WINDOWS, Scores
from ..report.summary import summary
from ..run_folder import BEST, write_json
from ..training.datamodule import planned_steps
from ..training.module import LRANModule
from ..training.presets import most_delays
from ..workers import Task
from .keeper import BestModel
from .search import Search, race_for

MONITORS = {
    "val/pooled_error": "pooled",
    "val/free_run_error": "free-run",
    "val/step_error": "one-step",
}


class Results(Callback):
    """After training: scores the best model beside the baselines, as `module.outcome.model`.

    With a RunFolder it writes `model.ckpt`, `metrics.json` and the report. All ranks share the
    model's scoring, each on its device. The first then does the rest, when no other waits for it.
    """

    def __init__(self, verbose: bool = True) -> None:
        """
        Args:
            verbose: Whether to print the table of errors and the verdict.
        """
        self.verbose = verbose
        self._scores: Scores | None = None
        self._search: Search | None = None
        self._rivals: Task | None = None

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        self._search = self._rivals = None

    def on_train_start(self, trainer: Any, module: Any) -> None:
        if module.folder and trainer.world_size == 1:
            self._rivals = Task(partial(_classical, module, trainer.datamodule))

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if self._rivals is not None:
            self._rivals.cancel()

    def _classical(self, trainer: Any, module: LRANModule) -> dict[str, KoopmanModel]:
        job, self._rivals = self._rivals, None
        return job.result() if job else _classical(module, trainer.datamodule)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        """Drops a hopeless LRAN from a comparison, unless a folder is to hold it."""
        alone = module.folder is None and trainer.world_size == 1 and self._search is None
        due = trainer.state.fn == "fit" and trainer.global_step >= planned_steps(trainer) / 5
        if module.compares and alone and due:
            with torch.inference_mode(False), torch.enable_grad():
                trainer.should_stop |= self._searched(trainer, module).is_beyond(module.to_model())

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        keepers = [c for c in trainer.checkpoint_callbacks if isinstance(c, BestModel)]
        keeper, group, data = (keepers or [BestModel()])[0], ProcessGroup.of(trainer), module.data
        model = keeper.model(module).to(group.device)
        choose_reencoding(model, data, group=group)
        if model.stochastic:
            model.covariance_root = covariance_root(model, data.train)
        else:
            model.bands = bands_of(model.core, data, group=group)
        self._scores = None
        if module.folder or self.verbose or len(data.test) or module.compares:
            self._scores = scores = Scores(data)
            scores.add("lran", model, group)
            on_training = score(model.core, data.train, FEW_WINDOWS, group)["pooled_error"]
            scores.metrics |= {
                "steps": trainer.global_step,
                "converged": keeper.converged(trainer, module),
                "best_step": model.settings["step"],
                "train_seconds": round(keeper.seconds, 3),
                "train_pooled_error": float(on_training),
                "monitor": MONITORS[module.monitor],
                "validation": keeper.history,
            }
        module.outcome.model = model.cpu()
        if module.folder is not None and trainer.is_global_zero:
            model.save(module.folder / "model.ckpt")

    def teardown(self, trainer: Trainer, module: Any, stage: str) -> None:
        if stage != "fit" or self._scores is None:
            return
        if trainer.is_global_zero:
            self._conclude(trainer, module, self._scores)
        if module.compares and trainer.world_size > 1:  # All ranks return the winner.
            winner = trainer.strategy.broadcast(packing.pack(module.outcome.model)[packing.KEY])
            if not trainer.is_global_zero:
                module.outcome.model = storage.trusted(winner)

    def _searched(self, trainer: Any, module: LRANModule) -> Search:
        if self._search is None:
            if self.verbose:
                print("Trying other kinds of model on whole records:", flush=True)
            race = race_for(trainer, module.data, module.seed, self.verbose)
            constraints = replace(module.constraints(trainer.datamodule), operator=None)
            self._search = Search(self._classical(trainer, module), race, constraints, module)
        return self._search

    def _compare(self, trainer: Any, module: LRANModule, models: dict[str, KoopmanModel]) -> dict:
        try:
            module.outcome.model, table = self._searched(trainer, module).decide(models)
        except Interrupted as stop:
            raise Interrupted(stop.exit_code - 128, trainer.global_step, module.folder) from None
        if module.folder is not None:
            module.outcome.model.save(module.folder / BEST)
        return table

    def _conclude(self, trainer: Any, module: LRANModule, scores: Scores) -> None:
        model, data, metrics = module.outcome.model, module.data, scores.metrics
        assert model is not None
        models = {"lran": model, **module.baselines}
        if module.compares:
            metrics |= self._compare(trainer, module, models)
        else:
            models |= self._classical(trainer, module)
        rivals = {name: rival for name, rival in models.items() if name != "lran"}
        scores.add_rivals({**rivals, "persistence": None})
        metrics |= {
            "method": model.method,
            "latent_dims": {name: each.latent_dim for name, each in models.items()},
            "baseline_settings": {
                name: {key: value for key, value in rival.settings.items() if key != "notes"}
                for name, rival in rivals.items()
            },
            "reencode_every": model.reencode_every,
            "notes": data.notes,
            "stochastic": model.stochastic,
            **verdict.parameters_held_out(data),
            **coverage(module.outcome.model or model, data),
        }
        metrics["verdict"] = verdict.verdict(metrics)
        metrics["warnings"] = [*module.warnings, *verdict.warnings(metrics, model._central(), data)]
        best = module.outcome.model or model
        best.metrics = metrics
        if module.folder is not None:
            _write(
                trainer, module.folder, models | ({} if best is model else {"best": best}), metrics
            )
        if self.verbose:
            print(summary(metrics, best, module.folder))


def _classical(module: LRANModule, datamodule: Any) -> dict[str, KoopmanModel]:
    data, latent = module.data, module.core.sizes.latent
    rivals = {"dmd": DMD()._fit(data, [latent])}
    if rivals["dmd"].latent_dim > latent:
        rivals["dmd_small"] = DMD(latent)._fit(data)
    series = data.train.series
    if series.inputs is not None and series.times is None and series.parameters is None:
        constraints = module.constraints(datamodule)
        delays = constraints.delays or min(
            most_delays(data, constraints), constraints.max_delays or 50
        )
        with suppress(np.linalg.LinAlgError):
            rivals["subspace"] = subspace_baseline(data.with_delays(delays))
    return rivals


def _write(
    trainer: Any, folder: Path, models: dict[str, KoopmanModel], metrics: dict[str, Any]
) -> None:
    write_json(folder / "metrics.json", metrics)
    errors = {f"{metrics['split']}/{n}": e["pooled_error"] for n, e in metrics["models"].items()}
    for logger in trainer.loggers:
        logger.log_metrics(errors, trainer.global_step)
    board = next((x.experiment for x in trainer.loggers if isinstance(x, TensorBoardLogger)), None)
    write_report(folder, models, trainer.lightning_module.data, trainer.datamodule, board)
    for logger in trainer.loggers:
        logger.finalize("success")
