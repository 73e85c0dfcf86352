"""A closed-form fit as the core of a model."""

import numpy as np
import torch

from ..data.linear_fit import LinearFit
from ..data.prepared import PreparedData
from ..model.core import Core
from ..networks.dense import Decoder, Encoder, LinearDecoder, LinearEncoder
from ..operators.linear import DenseOperator
from ..sizes import Sizes


def assemble(
    data: PreparedData,
    encoder: Encoder,
    decoder: Decoder,
    matrix: np.ndarray,
    forcing: np.ndarray,
    continuous: bool = False,
) -> Core:
    """A float64 model with these dynamics."""
    operator = DenseOperator(continuous=continuous)
    with torch.random.fork_rng(devices=[]):
        core = Core(encoder, operator, decoder, Sizes.of(data.preprocessor, len(matrix))).build()
    core.double().settle().eval()
    operator.set_dynamics(matrix, forcing)
    return core


def linear_core(fit: LinearFit, data: PreparedData) -> Core:
    """The fit as a float64 model of these data."""
    encoder, decoder = LinearEncoder(bias=True), LinearDecoder(bias=True)
    core = assemble(data, encoder, decoder, fit.matrix, fit.forcing, fit.continuous)
    modes, origin = torch.from_numpy(fit.modes), torch.from_numpy(fit.origin)
    outputs = core.sizes.decoder_outputs
    encoder.assign(modes, torch.as_tensor(fit.shift) - origin @ modes)
    decoder.assign(torch.from_numpy(fit.readout[:, :outputs]), origin[:outputs])
    return core
