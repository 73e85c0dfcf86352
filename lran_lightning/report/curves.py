"""Errors by prediction time, training curves and Hankel singular values."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from math import ceil
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

from ..errors import LRANError
from ..model.koopman import KoopmanModel
from . import canvas, ranking
from .canvas import COLOURS, GUIDE, plain
from .events import read_curves
from .fonts import legible
from .ranking import label
from .run_files import read_metrics
from .section import Report, Section
from .units import Clock

MEASURES = {"pooled": "pooled_by_step", "mean_relative": "error_by_step"}
METHOD_COLOURS = {"lran": COLOURS[0], "kdmd": COLOURS[1], "dmd": COLOURS[2], "persistence": GUIDE}
METHOD_COLOURS |= {"normal_form": COLOURS[3], "nonlinear": COLOURS[4], "subspace": COLOURS[5]}
MARKERS = {"lran": "o", "kdmd": "s", "dmd": "^", "persistence": "."}
ERROR_RANGE = 1e-16, 1e2  # Rounding errors and blow-ups would flatten the curves that matter.
PERCENT_RANGE = 1e-13, 300  # Likewise.
EXACT = 1e-4  # A full-rank method rebuilds the present exactly, which a log axis cannot show.
MOST_HANKEL = 60


def _style(name: str, points: int) -> dict[str, Any]:
    method, _, variant = (name, "", "") if name in METHOD_COLOURS else name.partition("_")
    return {
        "color": METHOD_COLOURS.get(method, COLOURS[3]),
        "linestyle": "--" if variant else "-",
        "linewidth": 2.2 if name == "lran" else 1.4,
        "marker": "" if variant else MARKERS.get(method, ""),
        "markersize": 4,
        "markevery": ceil(points / 12),
        "zorder": 3 if name == "lran" else 2,
    }


@legible
def plot_errors(
    run: str | Path,
    *,
    measure: Literal["pooled", "mean_relative"] = "pooled",
    methods: Sequence[str] | None = None,
) -> Figure:
    """Each method's error against prediction time, with a panel for each test set.

    Args:
        run: A run folder.
        measure: The ratio of summed squares, or the paper's mean of the ratios.
        methods: Keys of "models" in metrics.json; by default all of them.
    """
    if measure not in MEASURES:
        raise LRANError(f"measure is {measure!r}. Give {' or '.join(MEASURES)}.")
    metrics = read_metrics(run)
    shown = list(metrics["models"] if methods is None else methods)
    if not shown or set(shown) - set(metrics["models"]):
        raise LRANError(f"methods is {methods!r}. Give a list from {list(metrics['models'])}.")
    clock, heading = Clock.of(metrics), f"{metrics['split']} data"
    tests = [(heading, metrics)]
    if "beyond_horizon" in metrics:
        tests.append((f"{heading}, longer forecasts", metrics["beyond_horizon"]))
    tests += metrics["extra_tests"].items()
    rows = ceil((len(shown) + 1) / 4)
    aspect = (0.42, 0.8, 1.1)[min(len(tests), 3) - 1]
    figure, axes = canvas.panels(
        len(tests), 3, aspect, gap=(0.25, 0.95), legend_rows=rows, tallest=4
    )
    handles, spanned = {}, []
    for ax, (name, scores) in zip(axes, tests, strict=True):
        times = np.array(scores["error_steps"]) * (clock.step or 1)
        for method in shown:
            values = canvas.positive(scores["models"][method][MEASURES[measure]])
            if len(values) > 1 and values[0] < EXACT * values[1]:
                values[0] = np.nan
            (handles[label(method, metrics)],) = ax.plot(
                times, values, **_style(method, len(times))
            )
            spanned.append(values)
        handles["training horizon"] = canvas.mark(ax, (metrics["horizon"] - 1) * (clock.step or 1))
        canvas.chart(ax, plain(clock.label("time ahead")), "")
        canvas.title(ax, plain(name))
        ax.locator_params(axis="x", integer=clock.step in (None, 1))
    for index, ax in enumerate(axes):
        canvas.log_axis(ax, np.concatenate(spanned).clip(*ERROR_RANGE))
        if index % 3:
            ax.tick_params(labelleft=False)
        else:
            ax.set_ylabel(f"{measure.replace('_', ' ')} squared error")
    canvas.legend(figure, handles, 4)
    return figure


@legible
def plot_accuracy(metrics: dict[str, Any]) -> Figure:
    """The models of the report's table: error over the signal's spread, against time ahead."""
    clock, own = Clock.of(metrics), ranking.answer(metrics)
    rows = [row for row, _ in ranking.ranked(metrics)]
    steps = metrics["error_steps"][1 : 1 + len(metrics["nrmse_of_mean"])]
    times = np.array(steps) * (clock.step or 1)
    figure, (ax,) = canvas.panels(1, 1, 0.36, legend_rows=ceil((len(rows) + 1) / 4))
    handles, spanned, colours = {}, [np.array([100.0])], cycle(COLOURS[1:])
    for row in rows:
        errors = 100 * canvas.positive(row.errors_by_step(metrics))
        style: dict[str, Any] = {"linewidth": 1.3, "marker": "." if len(times) < 20 else ""}
        if row.is_same(own):
            style |= {"color": COLOURS[0], "linewidth": 2.6, "zorder": 3}
        elif row.name == "persistence":
            style |= {"color": GUIDE, "linestyle": "--"}
        else:
            style |= {"color": next(colours)}
        (handles[row.label],) = ax.plot(times, errors, **style)
        spanned.append(errors)
    of_mean = 100 * canvas.positive(metrics["nrmse_of_mean"])
    (handles["the mean"],) = ax.plot(times, of_mean, color=GUIDE, linewidth=1)
    canvas.chart(ax, plain(clock.label("time ahead")), "error (% of the spread)")
    canvas.log_axis(ax, np.concatenate(spanned).clip(*PERCENT_RANGE))
    ax.locator_params(axis="x", integer=clock.step in (None, 1))
    canvas.legend(figure, handles, 4)
    return figure


def plot_training(run: str | Path) -> Figure:
    """The validation error of a run folder and, where its TensorBoard events are, the loss."""
    metrics = read_metrics(run)
    terms = {
        name: curve
        for name, curve in read_curves(Path(run).expanduser(), "train/").items()
        if any(value > 0 for value in curve.values())
    }
    figure, axes = canvas.panels(2 if terms else 1, 2, 0.65, legend_rows=1, tallest=2.8)
    handles, spanned = {}, []
    for name, colour in zip(terms, COLOURS[1:], strict=False):
        # Lightning counts the steps before this one.
        steps, values = np.array([*terms[name]]) + 1, canvas.positive([*terms[name].values()])
        marker = "." if len(steps) < 20 else ""
        (handles[name],) = axes[0].plot(steps, values, color=colour, linewidth=1.2, marker=marker)
        spanned.append(values)
    if terms:
        canvas.chart(axes[0], "training step", "loss on a batch")
        canvas.log_axis(axes[0], np.concatenate(spanned))
    ax = axes[-1]
    steps, errors = np.array(metrics["validation"], dtype=float).T
    errors = canvas.positive(errors)
    (handles["validation"],) = ax.plot(steps, errors, "o-", color=COLOURS[0], markersize=3.5)
    handles["model kept"] = canvas.mark(ax, metrics["best_step"])
    canvas.chart(ax, "training step", f"{metrics.get('monitor', 'pooled')} validation error")
    canvas.log_axis(ax, errors)
    for ax in axes:
        ax.locator_params(axis="x", integer=True)
    canvas.legend(figure, handles, 7)
    return figure


def plot_hankel(model: KoopmanModel) -> Figure:
    """The leading Hankel singular values of a balanced model, with those that it keeps marked."""
    values = getattr(model, "hankel_singular_values", None)
    if values is None:
        raise LRANError(
            "Only a balanced model has Hankel singular values. Give one that lran.Balanced "
            "fitted, or load a run's kdmd.ckpt."
        )
    kept = model.latent_dim
    values = canvas.positive(values[: max(MOST_HANKEL, 2 * kept)])
    order = np.arange(1, len(values) + 1)
    figure, (ax,) = canvas.panels(1, 1, 0.5, legend_rows=1, tallest=2.8)
    handles = {}
    for name, part, face in ("kept", order <= kept, COLOURS[1]), ("dropped", order > kept, "none"):
        (handles[name],) = ax.plot(
            order[part], values[part], "o", color=COLOURS[1], markerfacecolor=face, markersize=4.5
        )
    canvas.chart(ax, "balanced state", "Hankel singular value")
    canvas.log_axis(ax, values.clip(min=1e-16 * values[0]))
    ax.locator_params(axis="x", integer=True)
    canvas.legend(figure, handles)
    return figure


class ErrorsSection(Section):
    heading = "Forecast error"
    CAPTION = "How the error grows with the time ahead. All models forecast the same held-out data."

    def draw(self, report: Report) -> str:
        if not ranking.has_accuracy(report.metrics):
            return report.figure("errors", partial(plot_errors, report.folder), self.CAPTION)
        caption = f"{self.CAPTION} The mean is that of the training data."
        if report.metrics["held_out_is_still"]:
            caption += " These data hardly move, so much of their spread may be noise."
        return report.figure("errors", partial(plot_accuracy, report.metrics), caption)


class HankelSection(Section):
    heading = "Hankel singular values"
    CAPTION = (
        "How much each balanced state of the KDMD model matters to its forecasts. A sharp drop "
        "suggests a latent dimension."
    )

    def draw(self, report: Report) -> str:
        # They help to choose the size of an LRAN or a KDMD, and say nothing of other models.
        if "kdmd" not in report.models or report.best.method not in ("lran", "kdmd"):
            return ""
        return report.figure("hankel", partial(plot_hankel, report.models["kdmd"]), self.CAPTION)


class TrainingSection(Section):
    heading = "Training"
    CAPTION = "The model that is kept is the one with the lowest validation error."

    def draw(self, report: Report) -> str:
        if not report.own_model_won:
            return ""
        return report.figure("training", partial(plot_training, report.folder), self.CAPTION)
