"""The report's numbers and settings, as HTML."""

from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..errors import LRANError
from ..model.koopman import KoopmanModel
from . import page
from .section import Report, Section
from .units import eigenvalue, per_time
from .verdict import label

MOST_EIGENVALUES = 12
LONG_EQUATIONS = 1500  # Characters. Longer equations are folded away.


def _number(value: float | None, digits: int = 3) -> str:
    if value is None or np.isnan(value):
        return "not finite"
    return f"{value + 0.0:.{digits}g}".replace("-", "−").replace("inf", "∞")


def _error(errors: np.ndarray | None, index: int) -> str:
    return f" ± {_number(errors[index], 2)}" if errors is not None and errors[index] > 1e-14 else ""


def overview(model: KoopmanModel, metrics: dict[str, Any]) -> str:
    layout = model.preprocessor.layout
    step = "unknown" if model.dt is None else f"{model.dt:.6g} {layout.time_unit or ''}".strip()
    names, units = layout.input_names or [], layout.input_units or []
    inputs = [f"{n} ({u})" if u else n for n, u in zip_longest(names, units[: len(names)])]
    facts = [
        f"{'complex ' * layout.is_complex}state of size {' × '.join(map(str, model.state_shape))}",
        *([f"control inputs {', '.join(inputs) or layout.inputs}"] if layout.inputs else []),
        f"time step {step}",
        *([f"delays {model.delays}"] if model.delays > 1 else []),
        f"latent dimension {model.latent_dim}",
        f"horizon {metrics['horizon']} snapshots",
        f"{label('lran', metrics)} trained for {metrics['steps']:,} steps "
        f"in {metrics['train_seconds']:,.0f} s",
    ]
    return page.paragraph(" · ".join(facts), "aside")


def errors(metrics: dict[str, Any]) -> str:
    tests = [(metrics["split"], metrics), *metrics["extra_tests"].items()]
    measures = {"pooled_error": "pooled error", "mean_relative_error": "mean relative error"}
    header = ["method", *(f"{name}: {words}" for name, _ in tests for words in measures.values())]
    rows = [
        [
            label(method, metrics),
            *(_number(scores["models"][method][key]) for _, scores in tests for key in measures),
        ]
        for method in metrics["models"]
    ]
    if "whole_record_error" in metrics["models"]["lran"]:
        header += ["whole-record error", "steps trusted"]
        for row, scores in zip(rows, metrics["models"].values(), strict=True):
            row += [_number(scores["whole_record_error"]), f"{scores['trusted_steps']:,}"]
    return page.table(header, rows)


def candidates(metrics: dict[str, Any]) -> str:
    """The comparison on validation data, if the run made one."""
    if "candidates" not in metrics:
        return ""
    rows = [
        [
            row["label"] + " (chosen)" * (row["label"] == metrics["chosen"]["label"]),
            *(str(row["delays"]), _number(row["free_run_error"]), _number(row["pooled_error"])),
        ]
        for row in sorted(metrics["candidates"], key=lambda row: row["free_run_error"] or np.inf)
    ]
    text = (
        "On validation data. The free-run error is the root mean square over the signal's spread. "
        "From 0.5 to 1 it says how soon a record is lost. "
        "Within a tenth of the lowest, the simplest model wins."
    )
    text += " It was then refitted with those data." * metrics["chosen"]["refitted"]
    header = ["model", "delays", "free-run error", "pooled error over the horizon"]
    return page.table(header, rows) + page.paragraph(text, "aside")


def eigenvalues(model: KoopmanModel) -> str:
    spectrum, unit = model.spectrum(), model.preprocessor.layout.time_unit
    per, span = per_time(model.dt, unit), "steps" if model.dt is None else unit
    header = ["index", "μ", "|μ|", f"frequency (cycles {per})"]
    header += [
        f"period ({span})" if span else "period",
        f"growth rate ({per})",
        "residual",
        "share",
    ]
    rows = []
    for index in spectrum.distinct:
        frequency = spectrum.frequencies[index]
        rows.append(
            [
                f"{index}, {index + 1}" if spectrum._is_paired(index) else str(index),
                eigenvalue(spectrum, index, "±"),
                f"{abs(spectrum.discrete[index]):.4f}",
                _number(frequency, 4) + _error(spectrum.frequency_errors, index),
                _number(1 / frequency, 4) if frequency else "–",
                _number(spectrum.growth_rates[index], 4)
                + _error(spectrum.growth_rate_errors, index),
                "–" if spectrum.residuals is None else _number(spectrum.residuals[index], 2),
                "–" if spectrum.shares is None else _number(spectrum.shares[index], 2),
            ]
        )
    html, rest = page.table(header, rows[:MOST_EIGENVALUES]), rows[MOST_EIGENVALUES:]
    if count := len(spectrum.unlisted):
        text = f"Not listed: {count} of K's eigenvalues, which the data do not support."
        html += page.paragraph(text, "aside")
    return html + (page.folded(f"{len(rest)} more", page.table(header, rest)) if rest else "")


def settings(folder: Path, metrics: dict[str, Any]) -> str:
    html = [page.paragraph(note) for note in metrics["notes"]]
    if every := metrics["reencode_every"]:
        advice = f"Long forecasts of validation data did best with reencode_every={every}."
        html.append(page.paragraph(advice))
    baselines = {label(name, metrics): own for name, own in metrics["baseline_settings"].items()}
    html.append(page.folded("Baselines", page.listing(yaml.safe_dump(baselines, sort_keys=False))))
    if (config := folder / "config.yaml").is_file():
        text = config.read_text(encoding="utf-8", errors="replace")
        html.append(page.folded(config.name, page.listing(text)))
    return "\n".join(html)


class CandidatesSection(Section):
    heading = "How the model was chosen"

    def draw(self, report: Report) -> str:
        return candidates(report.metrics)


class EquationsSection(Section):
    heading = "Equations"

    def draw(self, report: Report) -> str:
        if report.best.core.operator.is_linear:
            return ""
        try:
            text = report.best.equations()
        except LRANError:  # A plugin's operator need not have any.
            return ""
        if len(text) > LONG_EQUATIONS:
            return page.folded(f"{report.best.latent_dim} states", page.listing(text))
        return page.listing(text)


class SettingsSection(Section):
    heading = "Settings"

    def draw(self, report: Report) -> str:
        return settings(report.folder, report.metrics)
