"""What a fitted model still learns from data: modes, residuals, its re-encoding interval."""

import numpy as np
import torch
from torch import Tensor

from ..data.prepared import PreparedData
from ..data.windows import Batch
from ..metrics import pooled_error
from .core import Core
from .koopman import KoopmanModel

SAMPLES = 4096
INTERVALS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
LONGEST_TRIAL = 200


def held_out_factors(core: Core, pairs: Batch) -> Tensor:
    """Square factors of latent states and their one-step errors, as `Spectrum.of` takes them."""
    z = core.encode(pairs.x)
    rows = torch.stack([z[0], z[1] - core.follow(z[0], pairs)[1]])
    missing = max(0, rows.shape[2] - rows.shape[1])
    return torch.linalg.qr(torch.nn.functional.pad(rows, (0, 0, 0, missing)), mode="r")[1]


@torch.no_grad()
def calibrate(model: KoopmanModel, data: PreparedData) -> KoopmanModel:
    """Regress the state on the latent state, and measure residuals on validation data."""
    model.settings["notes"] = list(data.notes)
    rows = data.train.pairs(SAMPLES).x[0]
    z, x = model.core.encode(rows).numpy(), rows[:, : model.core.sizes.decoder_outputs].numpy()
    # Centring moves the origin, so only then does the regression get a constant.
    constant = np.full((len(z), 1), float(data.preprocessor.offset is not None))
    design = np.hstack([z, constant])
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    readout = np.linalg.lstsq(design / norms, x, rcond=1e-7)[0]
    model.readout = torch.from_numpy(readout / norms[:, None] * design.any(0, keepdims=True).T)
    if len(data.val.series.features):
        model.held_out = held_out_factors(model.core, data.val.pairs(SAMPLES))
    return model


def choose_reencoding(model: KoopmanModel, data: PreparedData, trials: int = 4000) -> None:
    """Set the interval that forecasts best over the longest validation windows there are."""
    source = data.long_val
    if source.series.times is not None or not len(source):
        return
    plenty = (source.series.lengths >= source.longest).sum() >= 8
    room = source.longest if plenty else max(source.horizon, source.longest * 3 // 4)
    windows = source.of_length(min(room, LONGEST_TRIAL))
    core, steps = model.core, windows.span - windows.delays
    trials = min(trials, max(8, 2**19 // steps // core.sizes.decoder_outputs))

    def error(every: int | None) -> float:
        def forecaster(batch: Batch) -> Tensor:
            path = core.forecast(batch.x[0], steps, batch.inputs, every).double()
            return torch.cat([batch.x[:1, :, : path.shape[2]], path])[:: batch.stride]

        return pooled_error(forecaster, windows, trials)

    horizon = data.train.horizon
    intervals = [k for k in sorted({*INTERVALS, horizon - 1}) if k < steps and k <= 1.5 * horizon]
    model.reencode_every = min([None, *intervals], key=error)
