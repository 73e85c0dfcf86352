"""What a fitted model still learns from data: its modes, their shares and residuals."""

import numpy as np
import torch
from torch import Tensor

from ..data.prepared import PreparedData
from ..data.windows import Batch
from .core import Core
from .evidence import weigh
from .koopman import KoopmanModel

SAMPLES = 4096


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
    trained = model.method == "lran"
    model.evidence = weigh(model.core, data.train, model.readout[:-1].numpy(), trained)
    if len(data.val.series.features):
        model.held_out = held_out_factors(model.core, data.val.pairs(SAMPLES))
    return model
