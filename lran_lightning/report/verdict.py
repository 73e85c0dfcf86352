"""What a run's numbers mean, in words."""

from typing import Any

import numpy as np
import torch

from ..data.prepared import PreparedData
from ..model.koopman import KoopmanModel

TRUSTED_ERROR = 0.1


def label(name: str, metrics: dict[str, Any]) -> str:
    """A key of `metrics["models"]`, as it is shown. A DMD may be larger than the LRAN."""
    method, _, variant = name.partition("_")
    if method == "dmd":
        return f"DMD of rank {metrics['latent_dims'][name]}"
    shown = method.upper() if method in ("lran", "kdmd", "edmd") else method
    return f"{shown} with linear output" if variant == "linear" else f"{shown} {variant}".strip()


def _comparison(metrics: dict[str, Any]) -> list[str]:
    errors = {
        name: float(np.nan_to_num(scores["pooled_error"], nan=np.inf, posinf=np.inf))
        for name, scores in metrics["models"].items()
    }
    own = errors["lran"]
    names = [name for name in errors if name != "lran" and not name.endswith("_linear")]
    # A rival is judged by its better reconstruction.
    names = [min(name, f"{name}_linear", key=lambda n: errors.get(n, np.inf)) for name in names]
    rivals = {label(name, metrics): errors[name] for name in names}
    ratios = {name: (error + 1e-12) / (own + 1e-12) for name, error in rivals.items()}

    def times(ratio: float) -> str:
        if ratio > 1e4:
            return "over 10,000 times"
        return f"{ratio:,.0f} times" if ratio >= 10 else f"{ratio:.1f} times"

    sentences = [f"LRAN's pooled error on {metrics['split']} data is {own:.2g}."]
    sentences += [
        f"{name} did better than LRAN: its error, {rivals[name]:.2g}, is {times(1 / ratio)} lower."
        for name, ratio in ratios.items()
        if ratio < 0.95
    ]
    if tied := [name for name, ratio in ratios.items() if 0.95 <= ratio <= 1.05]:
        sentences.append(f"LRAN did no better than {' or '.join(tied)}.")
    if beaten := [f"{name} ({times(r)} lower)" for name, r in ratios.items() if r > 1.05]:
        sentences.append(f"LRAN did better than {', '.join(beaten)}.")
    return [sentence[0].upper() + sentence[1:] for sentence in sentences]


def _reach(metrics: dict[str, Any]) -> str:
    scores = metrics
    if max(metrics["models"]["lran"]["pooled_by_step"][1:], default=0) <= TRUSTED_ERROR:
        scores = metrics.get("beyond_horizon", metrics)
    steps, errors = scores["error_steps"], scores["models"]["lran"]["pooled_by_step"]
    bad = [not error <= TRUSTED_ERROR for error in errors[1:]]  # Step 0 is no forecast.
    last = steps[bad.index(True) if any(bad) else -1]
    if last == 0:
        return f"Its squared error is above {TRUSTED_ERROR:.0%} at once: do not rely on it."
    unit = metrics["time_unit"] or "time units"
    span = f" ({last * metrics['dt']:.4g} {unit})" if metrics["dt"] else ""
    end = "" if any(bad) else ", which is as far as was tested"
    count = f"{last} step{'s' * (last > 1)}"
    return f"Its squared error stays below {TRUSTED_ERROR:.0%} for {count}{span}{end}."


def verdict(metrics: dict[str, Any]) -> list[str]:
    """How LRAN compares, and how far ahead it can be trusted."""
    return [*_comparison(metrics), _reach(metrics)]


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


def warnings(metrics: dict[str, Any], model: KoopmanModel, data: PreparedData) -> list[str]:
    """What a user should know before relying on the model."""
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
    if radius ** (horizon - 1) < 0.02 and radius < 0.9 and not model.core.sizes.inputs:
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
    return found
