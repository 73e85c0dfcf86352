"""The end of a run: every method scored on the same windows, saved and summed up."""

from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

from ..classical.methods import DMD
from ..data.windows import Windows
from ..metrics import Forecaster, persistence, score, scored_steps
from ..model.koopman import KoopmanModel
from ..report import verdict
from ..report.build import write_report
from ..run_folder import write_json
from ..training.datamodule import TEST_WINDOWS, TrajectoryDataModule
from ..training.module import LRANModule
from .keeper import Keeper

FEW_WINDOWS = 1000
BEYOND = 3  # Errors are also followed to this many times the training horizon.


def _scores(forecasters: dict[str, Forecaster], windows: Windows, most: int) -> dict[str, Any]:
    return {
        "windows": min(len(windows), most),
        "error_steps": scored_steps(windows),
        "models": {
            name: {key: value.tolist() for key, value in score(forecaster, windows, most).items()}
            for name, forecaster in forecasters.items()
        },
    }


def _measure(models: dict[str, KoopmanModel], module: LRANModule) -> dict[str, Any]:
    data = module.data
    forecasters: dict[str, Forecaster] = {}
    for name, model in models.items():
        forecasters[name] = model.core
        if model.method != "dmd":
            forecasters[f"{name}_linear"] = model.linear().core
    forecasters["persistence"] = persistence
    held_out = data.held_out
    metrics = {
        "split": "test" if held_out is data.test else "validation",
        "dt": models["lran"].dt,
        "time_unit": data.preprocessor.layout.time_unit,
        "horizon": held_out.horizon,
        **_scores(forecasters, held_out, TEST_WINDOWS),
        "extra_tests": {
            name: _scores(forecasters, windows, TEST_WINDOWS)
            for name, windows in data.extra_tests.items()
        },
        "train_pooled_error": float(
            score(models["lran"].core, data.train, FEW_WINDOWS)["pooled_error"]
        ),
        "latent_dims": {name: model.latent_dim for name, model in models.items()},
        "baseline_settings": {
            name: {key: value for key, value in model.settings.items() if key != "notes"}
            for name, model in models.items()
            if name != "lran"
        },
        "reencode_every": models["lran"].reencode_every,
    }
    longer = held_out.of_length(min(BEYOND * held_out.horizon, held_out.longest * 3 // 4))
    if longer.horizon > held_out.horizon:
        metrics["beyond_horizon"] = _scores(forecasters, longer, FEW_WINDOWS // 4)
    return metrics


def _summary(metrics: dict[str, Any], model: KoopmanModel, folder: Path | None) -> str:
    title = f"{metrics['split'].capitalize()} error over {metrics['horizon']} snapshots"
    lines = []
    for heading, scores in ((title, metrics), *metrics["extra_tests"].items()):
        lines += ["", f"{heading:<36} {'mean relative':>13} {'pooled':>10}"]
        lines += [
            f"  {verdict.label(name, metrics):<34} {errors['mean_relative_error']:>13.3g} "
            f"{errors['pooled_error']:>10.3g}"
            for name, errors in scores["models"].items()
        ]
    lines += ["", "Eigenvalues", model.spectrum()._table(8), "", *metrics["verdict"]]
    lines += [f"Note: {warning}" for warning in metrics["warnings"]]
    if folder is not None:
        lines.append(f"Results are in {folder}; open {folder / 'report.html'}.")
    return "\n".join(lines)


def conclude(
    model: KoopmanModel,
    module: LRANModule,
    datamodule: TrajectoryDataModule,
    keeper: Keeper,
    verbose: bool,
) -> None:
    """Write the final model, `metrics.json` and the report if there is a folder; print a table."""
    folder, data, trainer = module.folder, module.data, module.trainer
    if folder is not None:
        model.save(folder / "model.ckpt")
    models = {"lran": model, **module.baselines, "dmd": DMD()._fit(data, [model.latent_dim])}
    if models["dmd"].latent_dim > model.latent_dim:
        models["dmd_small"] = DMD(model.latent_dim)._fit(data)
    metrics = {
        "steps": trainer.global_step,
        "best_step": model.settings["step"],
        "train_seconds": round(keeper.seconds, 3),
        **_measure(models, module),
        "validation": keeper.history,
        "notes": data.notes,
    }
    metrics["verdict"] = verdict.verdict(metrics)
    metrics["warnings"] = [*module.warnings, *verdict.warnings(metrics, model, data)]
    model.metrics = metrics
    if folder is not None:
        write_json(folder / "metrics.json", metrics)
        for logger in trainer.loggers:
            errors = {
                f"{metrics['split']}/{n}": e["pooled_error"] for n, e in metrics["models"].items()
            }
            logger.log_metrics(errors, trainer.global_step)
        board = next(
            (x.experiment for x in trainer.loggers if isinstance(x, TensorBoardLogger)), None
        )
        write_report(folder, models, data, datamodule, board)
        for logger in trainer.loggers:
            logger.finalize("success")
    if verbose:
        print(_summary(metrics, model, folder))
