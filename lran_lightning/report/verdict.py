"""What a run's numbers mean, in words."""

from typing import Any

import numpy as np
import torch

from ..analysis.free_runs import TRUSTED_ERROR
from ..data.parameters import in_words
from ..data.prepared import PreparedData
from ..data.records import by_value
from ..model.koopman import METHOD_NAMES, KoopmanModel, method_name

FEW_HORIZONS = 3


def label(name: str, metrics: dict[str, Any]) -> str:
    """A key of `metrics["models"]`, as it is shown. A DMD may be larger than the LRAN."""
    if name == "lran":
        return "stochastic " * metrics.get("stochastic", False) + method_name(
            metrics.get("method", name)
        )
    method, _, variant = (name, "", "") if name in METHOD_NAMES else name.partition("_")
    if method == "dmd":
        kind = "interpolated DMD" if "parameters" in metrics else "DMD"
        return f"{kind} of rank {metrics['latent_dims'][name]}"
    shown = method_name(method)
    return f"{shown} with linear output" if variant == "linear" else f"{shown} {variant}".strip()


def _subject(name: str, metrics: dict[str, Any]) -> str:
    shown = label(name, metrics)
    return shown if shown[0].isupper() or name == "persistence" else f"the {shown}"


def _comparison(metrics: dict[str, Any]) -> list[str]:
    errors = {
        name: float(np.nan_to_num(scores["pooled_error"], nan=np.inf, posinf=np.inf))
        for name, scores in metrics["models"].items()
    }
    own = errors["lran"]
    names = [name for name in errors if name != "lran" and not name.endswith("_linear")]
    # A rival is judged by its better reconstruction.
    names = [min(name, f"{name}_linear", key=lambda n: errors.get(n, np.inf)) for name in names]
    me, rivals = (
        _subject("lran", metrics),
        {_subject(name, metrics): errors[name] for name in names},
    )
    ratios = {name: (error + 1e-12) / (own + 1e-12) for name, error in rivals.items()}

    def times(ratio: float) -> str:
        if ratio > 1e4:
            return "over 10,000 times"
        return f"{ratio:,.0f} times" if ratio >= 10 else f"{ratio:.1f} times"

    sentences = [
        f"{me}'s pooled error on {metrics['split']} data, "
        f"over {metrics['horizon']} snapshots, is {own:.2g}."
    ]
    sentences += [
        f"{name} did better than {me}: its error, {rivals[name]:.2g}, is {times(1 / ratio)} lower."
        for name, ratio in ratios.items()
        if ratio < 0.95
    ]
    if tied := [name for name, ratio in ratios.items() if 0.95 <= ratio <= 1.05]:
        sentences.append(f"{me} did no better than {' or '.join(tied)}.")
    if beaten := [f"{name} ({times(r)} lower)" for name, r in ratios.items() if r > 1.05]:
        sentences.append(f"{me} did better than {', '.join(beaten)}.")
    return [sentence[0].upper() + sentence[1:] for sentence in sentences]


def _steps(count: int, metrics: dict[str, Any]) -> str:
    unit = metrics["time_unit"] or "time units"
    span = f" ({count * metrics['dt']:.4g} {unit})" if metrics["dt"] else ""
    return f"{count:,} step{'s' * (count != 1)}{span}"


def _percent(error: float) -> str:
    return f"{100 * error:.3g}%" if error < 10 else "over 1,000%"


def _reach(runs: dict[str, Any], metrics: dict[str, Any]) -> list[str]:
    trusted, tested = runs["trusted_steps"], runs["tested_steps"]
    below = f"Its squared error stays below {TRUSTED_ERROR:.0%}"
    if metrics.get("stochastic") and trusted < tested:
        lasts = f"{below} for {_steps(trusted, metrics)}. " * bool(trusted)
        return [f"{lasts}Noise moves this system, so go by its bands, and not by one forecast."]
    if trusted == 0:
        return [f"Its squared error is above {TRUSTED_ERROR:.0%} at once: do not rely on it."]
    if trusted == tested:
        return [f"{below} for {_steps(tested, metrics)}, which is as far as was tested."]
    sentences = [f"{below} for {_steps(trusted, metrics)}, of {tested:,} tested."]
    if trusted <= FEW_HORIZONS * metrics["horizon"] and trusted < tested / 2:
        sentences.append("It is good for short forecasts only.")
    spread, pace = runs["spread_ratio"], runs["pace_ratio"]
    if 0.7 < spread < 1.4 and 0.7 < pace < 1.4:
        return [*sentences, "Later it still has the record's size and pace, but not its course."]
    if not spread < 10:
        return [*sentences, "Later it runs away."]
    return [
        *sentences,
        f"Later its statistics are off too: {spread:.2g} times the record's spread, "
        f"and {pace:.2g} times its pace.",
    ]


def _whole_records(metrics: dict[str, Any]) -> list[str]:
    chosen = metrics.get("chosen", {"name": "lran", "reencode_every": None})
    runs, who, split = (
        metrics["models"][chosen["name"]],
        _subject("lran", metrics),
        metrics["split"],
    )
    runs, sentences = runs["reencoded"] if chosen["reencode_every"] else runs, []
    if "label" in chosen:
        basis = (
            "over whole records"
            if chosen["by_whole_records"]
            else "over short forecasts, as no model follows a whole record"
        )
        sentences, who = [f"Best {basis}: the {chosen['label']}."], "it"
    if "from_start_error" in runs:
        sentences.append(
            f"Run freely from a record's start to its end, training data included, {who} is off by "
            f"{_percent(runs['from_start_error'])} of the record's amplitude."
        )
    if metrics["held_out_is_still"]:
        return [
            *sentences,
            f"The {split} data hardly move, so their errors say little. "
            "For a fair test, hold out a whole record.",
        ]
    error = _percent(runs["whole_record_error"])
    sentences.append(
        f"Run freely over all of the {split} data, {who} is off by {error} of their amplitude."
    )
    return [*sentences, *_reach(runs, metrics)]


def parameters_held_out(data: PreparedData) -> dict[str, Any]:
    """For `metrics.json`: the values that are scored, and whether training saw none of them."""
    layout = data.preprocessor.layout
    if not layout.parameter_names:
        return {}
    held, known = (by_value(part.series)[0] for part in (data.held_out, data.train))
    values = layout.unscale_parameters(held).tolist()
    unseen = not {*map(tuple, held)} & {*map(tuple, known)}
    return {"parameters": {"names": layout.parameter_names, "values": values, "unseen": unseen}}


def _interpolation(metrics: dict[str, Any]) -> list[str]:
    if not (found := metrics.get("parameters")):
        return []
    if not found["unseen"]:
        return [
            f"The {metrics['split']} data have parameter values that were trained on, so these "
            "errors do not tell how well the model interpolates. Give runs at more values."
        ]
    shown = "; ".join(in_words(found["names"], values) for values in found["values"][:4])
    more = "; ..." * (len(found["values"]) > 4)
    return [f"The {metrics['split']} data are at {shown}{more}, which training did not see."]


def _bands(metrics: dict[str, Any]) -> list[str]:
    if not (found := metrics.get("coverage")):
        return []
    short = " That is too few: the test data are harder than those that set the bands."
    return [
        f"Its {found['level']:.0%} bands hold {found['share']:.0%} of the test values over "
        f"{len(found['by_step'])} steps.{short * bool(found['share'] < found['level'] - 0.1)}"
    ]


def verdict(metrics: dict[str, Any]) -> list[str]:
    """How the model fares over whole records, how long it can be trusted, and how it compares."""
    return [
        *_interpolation(metrics),
        *_whole_records(metrics),
        *_bands(metrics),
        *_comparison(metrics),
    ]


def _outside_share(data: PreparedData) -> float:
    """Share of held-out snapshots beyond the training data's range, or far off its POD modes."""
    held_out = data.held_out.pairs(20_000)
    known = data.train.pairs(20_000).x.flatten(0, 1)
    low, high = known.amin(0), known.amax(0)
    excess = (held_out.x[0] - high).clamp(min=0) + (low - held_out.x[0]).clamp(min=0)
    squared = excess.square().sum(1) + (0 if held_out.outside is None else held_out.outside[0] / 25)
    return float((squared > 0.1**2 * known.var(0).sum()).double().mean())


def _latent_rank(model: KoopmanModel, data: PreparedData) -> tuple[int, int]:
    """In how many directions the latent state varies, and in how many it should at least."""
    x = data.train.pairs(1000).x[0]
    z = model.core.encode(x)

    def rank(rows: torch.Tensor, floor: float) -> int:
        values = torch.linalg.svdvals(rows - rows.mean(0))
        return int((values > max(floor * float(values[0]), 1e-5 * float(rows.norm()))).sum())

    return rank(z, 1e-4), min(model.latent_dim, rank(x[:, :512], 0.05))


def _linear_faults(metrics: dict[str, Any], model: KoopmanModel, data: PreparedData) -> list[str]:
    found, spectrum, horizon = [], model.spectrum(), metrics["horizon"]
    radius, spare = spectrum.radius, np.abs(spectrum.unlisted).max(initial=0)
    if spare > 2 ** (1 / (10 * horizon)) >= radius:
        found.append(
            f"K has an unstable eigenvalue (modulus {spare:.4f}) that the data do not support, and "
            "that can spoil long forecasts. Lower latent_dim, or train a StableOperator."
        )
    if radius > 2 ** (1 / (10 * horizon)):
        found.append(
            f"K is unstable (spectral radius {radius:.4f}): a mode doubles every "
            f"{np.log(2) / np.log(radius):.0f} steps. For long forecasts, re-encode or train a "
            "StableOperator."
        )
    driven = model.core.sizes.inputs or model.stochastic
    if radius ** (horizon - 1) < 0.02 and radius < 0.9 and not driven:
        found.append(
            f"All of K's modes die within the horizon (spectral radius {radius:.3f}), so forecasts "
            "fall to a constant. Unless the data do too, shorten the horizon or start from DMD."
        )
    rank, expected = _latent_rank(model, data)
    if rank < (expected + 1) // 2:
        found.append(
            f"The latent space has collapsed: it varies in {rank} of {model.latent_dim} "
            "directions. Lower beta or the learning rate, or start from DMD."
        )
    return found


def warnings(metrics: dict[str, Any], model: KoopmanModel, data: PreparedData) -> list[str]:
    """What a user should know before relying on the run's own model."""
    found = _linear_faults(metrics, model, data) if model.core.operator.is_linear else []
    own, train = metrics["models"]["lran"]["pooled_error"], metrics["train_pooled_error"]
    if (share := _outside_share(data)) > 0.05:
        found.append(
            f"{share:.0%} of the {metrics['split']} snapshots lie outside the training data's "
            "range, so these errors measure extrapolation."
        )
    elif own > 3 * train and own > 1e-3:
        found.append(
            f"The error on {metrics['split']} data is {own / max(train, 1e-12):.0f} times that on "
            "training data, a sign of overfitting. Use more data or smaller networks."
        )
    if metrics["best_step"] == 0 and metrics["steps"]:
        found.append("Training never beat its start on validation data, so the start was kept.")
    beaten = metrics.get("chosen", {}).get("name", "lran") != "lran"
    return [f"About the linear LRAN: {text}" for text in found] if beaten else found
