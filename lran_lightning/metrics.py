"""Forecast errors by prediction step."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from .data.windows import Batch, Windows

Forecaster = Callable[[Batch], Tensor]


class ForecastError(Metric):
    """|x^ - x|^2 against |x|^2, for each of `steps` prediction steps.

    `compute` gives `error_by_step`, the mean of the ratio over windows; `mean_relative_error`,
    its mean over steps; and `pooled_by_step` and `pooled_error`, the ratios of the sums.
    Snapshots that are exactly zero have no relative error, and count in the pooled ones only.
    """

    full_state_update = False
    higher_is_better = False
    sums: Tensor

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(4, steps, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, forecast: Tensor, truth: Tensor, outside: Tensor | None = None) -> None:
        """Add `(steps, batch, values)`. `outside` is squared truth that no forecast can hold."""
        error = (forecast - truth).square().sum(-1).double()
        size = truth.square().sum(-1).double()
        if outside is not None:
            error, size = error + outside, size + outside
        relative = torch.where(size > 0, error / size, 0)
        self.sums += torch.stack([relative, (size > 0).double(), error, size]).sum(-1)

    def compute(self) -> dict[str, Tensor]:
        relative, count, error, size = self.sums
        return {
            "error_by_step": relative / count,
            "mean_relative_error": relative.sum() / count.sum(),
            "pooled_by_step": error / size,
            "pooled_error": error.sum() / size.sum(),
        }


def add_batch(metric: ForecastError, forecast: Tensor, batch: Batch, windows: Windows) -> None:
    """Update with the part of the embedded snapshots that counts."""
    features = windows.series.features.shape[1]
    end = windows.delays * features
    scored = slice(0 if windows.score_delays else end - features, end)
    metric.update(forecast[..., scored], batch.x[..., scored], batch.outside)


def scored_steps(windows: Windows) -> list[int]:
    return list(range(0, windows.horizon, windows.stride))


@torch.no_grad()
def score(forecaster: Forecaster, windows: Windows, most: int) -> dict[str, np.ndarray]:
    """The errors on up to `most` windows. Every method is given the same ones."""
    metric = ForecastError(len(scored_steps(windows)))
    metric.sync_on_compute = metric._to_sync = False
    for index in windows.pieces(most):
        batch = windows.gather(index)
        add_batch(metric, forecaster(batch), batch, windows)
    return {name: value.numpy() for name, value in metric.compute().items()}


def pooled_error(forecaster: Forecaster, windows: Windows, most: int = 256) -> float:
    """The figure by which settings are chosen; infinite for a forecast that broke down."""
    error = float(score(forecaster, windows, most)["pooled_error"])
    return error if np.isfinite(error) else np.inf


def persistence(batch: Batch) -> Tensor:
    """The forecast that nothing changes."""
    return batch.x[:1].expand_as(batch.x)
