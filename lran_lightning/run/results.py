"""The end of a run: every method scored on the same windows, saved and summed up."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from ..analysis.bands import bands_of
from ..analysis.uncertainty import covariance_root
from ..metrics import score
from ..model import family, packing, storage
from ..model.koopman import KoopmanModel
from ..model.reencoding import choose_reencoding
from ..process_group import ProcessGroup
from ..report import verdict
from ..report.bands import coverage
from ..report.build import write_report
from ..report.scores import FEW_WINDOWS, Scores
from ..report.skill import skill_metrics
from ..report.summary import summary
from ..run_folder import BEST, write_json
from ..search import baselines
from ..search.comparison import Comparison
from ..search.halving import Search
from ..search.policy import CLOSED_LOOP_POLICY, POLICY
from ..search.runner import Runner
from ..training.datamodule import TrajectoryDataModule
from ..training.keeper import BestModel
from ..training.module import LRANModule
from ..workers import side_by_side, spare_cores


def search_for(
    trainer: Trainer, module: LRANModule, datamodule: TrajectoryDataModule, runner: Runner
) -> Search:
    seed = runner.group.gather(torch.initial_seed())[0]
    most_steps = trainer.max_steps if trainer.max_steps > 0 else 2**62
    constraints, symmetries = module.constraints(datamodule), datamodule._symmetries()
    policy = CLOSED_LOOP_POLICY if module.data.closed_loop else POLICY
    return Search(module.data, constraints, runner, seed, most_steps, symmetries, policy)


def keep_best(trainer: Trainer, module: LRANModule) -> None:
    """Make the best weights the module's outcome, with the facts of their training as metrics."""
    keepers = [c for c in trainer.checkpoint_callbacks if isinstance(c, BestModel)]
    keeper = keepers[0] if keepers else BestModel()
    model = module.outcome.model = keeper.model(module)
    model.metrics = {
        "steps": trainer.global_step,
        "converged": keeper.converged(trainer, module),
        "best_step": model.settings["step"],
        "train_seconds": round(keeper.seconds, 3),
        "monitor": module.objective.name,
        "validation": keeper.history,
    }


def is_scored(module: LRANModule, verbose: bool) -> bool:
    """Whether anybody will see the scores."""
    return bool(module.folder or verbose or len(module.data.test) or module.compares)


def score_model(
    module: LRANModule, verbose: bool, group: ProcessGroup, dropped: bool = False
) -> Scores | None:
    """Finish and score the module's own model. All ranks share that, each on its device."""
    model, data, scores = module.outcome.model, module.data, None
    assert model is not None and model.metrics is not None
    training, model.metrics = model.metrics, None
    model.to(group.device)
    if not dropped:  # This can take longer than the training of a model that has lost.
        choose_reencoding(model, data, trials=32 if module.compares else 1000, group=group)
    if model.stochastic:
        model.covariance_root = covariance_root(model, data.train)
    else:
        model.bands = bands_of(model.core, data, group=group)
    if is_scored(module, verbose):
        scores = Scores(data)
        scores.add("lran", model, group)
        on_training = score(model.core, data.train, FEW_WINDOWS, group)["pooled_error"]
        scores.metrics |= training | {"train_pooled_error": float(on_training)}
    model.cpu()
    family.check_against_records(model, data)
    if module.folder is not None and group.rank == 0:
        model.save(module.folder / "model.ckpt")
    return scores


def conclude(
    trainer: Trainer,
    module: LRANModule,
    datamodule: TrajectoryDataModule,
    scores: Scores,
    comparison: Comparison | None,
    verbose: bool,
) -> None:
    """Choose any winner, score the other models, and write the metrics and the report."""
    model, data, metrics = module.outcome.model, module.data, scores.metrics
    assert model is not None
    models, best = {"lran": model, **module.baselines}, model
    if comparison is not None:
        comparison.add_lran(model, module)
        comparison.add(module.baselines)
        best, table = comparison.decide()
        family.check_against_records(best, data)
        models, metrics = models | comparison.models, scores.metrics | table
        scores.metrics, module.outcome.model = metrics, best
        if module.folder is not None:
            best.save(module.folder / BEST)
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
        "findings": [finding.text for finding in data.findings] + family.misfits(best),
        "stochastic": model.stochastic,
        **verdict.parameters_held_out(data),
        **coverage(best, data),
        **skill_metrics(best, data),
    }
    metrics["verdict"] = verdict.verdict(metrics)
    metrics["warnings"] = [*module.warnings, *verdict.warnings(metrics, model._central(), data)]
    best.metrics = metrics
    if module.folder is not None:
        shown = models if best is model else {**models, "best": best}
        _write(trainer, module, datamodule, module.folder, shown, metrics)
    if verbose:
        print(summary(metrics, best, module.folder))


def _write(
    trainer: Trainer,
    module: LRANModule,
    datamodule: TrajectoryDataModule,
    folder: Path,
    models: dict[str, KoopmanModel],
    metrics: dict[str, Any],
) -> None:
    write_json(folder / "metrics.json", metrics)
    errors = {f"{metrics['split']}/{n}": e["pooled_error"] for n, e in metrics["models"].items()}
    for logger in trainer.loggers:
        logger.log_metrics(errors, metrics["steps"])
    board = next((x.experiment for x in trainer.loggers if isinstance(x, TensorBoardLogger)), None)
    write_report(folder, models, module.data, datamodule, board)
    for logger in trainer.loggers:
        logger.finalize("success")


def share_winner(module: LRANModule, group: ProcessGroup) -> None:
    """All ranks return the model that the first one chose."""
    if group.size > 1:
        own = packing.pack(module.outcome.model)[packing.KEY] if group.rank == 0 else None
        winner = group.gather(own)[0]
        if group.rank:
            module.outcome.model = storage.trusted(winner)


class Results(Callback):
    """Ends a training in your own Trainer as a run ends.

    It scores the best model beside the baselines, as `module.outcome.model`. With a RunFolder it
    writes `model.ckpt`, `metrics.json` and the report. With `dynamics="auto"`, the first rank
    searches for other models after the Trainer has finished.
    """

    def __init__(self, verbose: bool = True) -> None:
        """
        Args:
            verbose: Whether to print the table of errors and the verdict.
        """
        self.verbose = verbose
        self._scores: Scores | None = None

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        keep_best(trainer, module)
        self._scores = score_model(module, self.verbose, ProcessGroup.of(trainer))

    def teardown(self, trainer: Any, module: Any, stage: str) -> None:
        scores, self._scores = self._scores, None
        if stage != "fit" or scores is None:
            return
        group = ProcessGroup.of(trainer).patient()
        if group.rank == 0:
            comparison = self._other_models(trainer, module)
            conclude(trainer, module, trainer.datamodule, scores, comparison, self.verbose)
        if module.compares:
            share_winner(module, group)

    def _other_models(self, trainer: Any, module: LRANModule) -> Comparison | None:
        data, latent = module.data, module.core.sizes.latent
        if not module.compares:
            constraints = module.constraints(trainer.datamodule)
            for models in side_by_side(baselines.linear_jobs(data, latent, constraints)):
                module.baselines |= models
            return None
        with spare_cores() as executor:
            runner = Runner(executor, verbose=self.verbose)
            comparison = Comparison(search_for(trainer, module, trainer.datamodule, runner))
            comparison.run(latent)
            runner.close()
        comparison.search.runner = Runner()
        if "kdmd" not in module.baselines:
            module.baselines |= baselines.kernel_baseline(data, latent)
        return comparison
