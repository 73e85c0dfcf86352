"""Dynamic mode decomposition, with control inputs and about a chosen origin."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch

from ..data.pod import pod
from ..data.prepared import PreparedData
from ..data.preprocessor import embed
from ..data.windows import Batch
from ..metrics import pooled_error
from ..model.core import Core
from ..networks.dense import Decoder, Encoder, LinearDecoder, LinearEncoder
from ..operators.linear import DenseOperator
from ..sizes import Sizes
from .dynamics import drive_of, elapsed_of, fit_dynamics, least_squares

MOST_PAIRS = 20_000
MOST_RANK = 512


@dataclass
class LinearFit:
    """z = (x - origin) modes, and z_next = z matrix + drive forcing."""

    origin: np.ndarray
    modes: np.ndarray
    matrix: np.ndarray
    forcing: np.ndarray
    continuous: bool

    def core(self, data: PreparedData) -> Core:
        encoder, decoder = LinearEncoder(bias=True), LinearDecoder(bias=True)
        core = assemble(data, encoder, decoder, self.matrix, self.forcing, self.continuous)
        modes, origin = torch.from_numpy(self.modes), torch.from_numpy(self.origin)
        outputs = core.sizes.decoder_outputs
        encoder.assign(modes, -origin @ modes)
        decoder.assign(modes[:outputs].T, origin[:outputs])
        return core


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


def _modes(x: np.ndarray, most: int) -> np.ndarray:
    modes, energy = pod(lambda: [x], x.shape[1], min(most, *x.shape))
    return modes[:, : max(1, int((energy > 1e-14 * energy[0]).sum()))]


def _origins(data: PreparedData, pairs: Batch, most: int) -> list[np.ndarray]:
    """Centring hides the point that linear dynamics leave fixed. These may be it."""
    preprocessor, (x, y) = data.preprocessor, pairs.x.numpy()
    origins = [np.zeros(x.shape[1])]
    if preprocessor.offset is None or pairs.inputs is not None:
        return origins
    layout = preprocessor.layout
    zero = preprocessor(torch.zeros(1, layout.values, dtype=torch.float64))
    origins.append(embed(zero.expand(layout.delays, -1), None, layout.delays)[0].numpy())
    modes, ones = _modes(x, most), np.ones((len(x), 1))
    matrix, drift = fit_dynamics(x @ modes, y @ modes, ones, elapsed_of(pairs))
    change = matrix if pairs.elapsed is not None else matrix - np.eye(len(matrix))
    origins.append(modes @ least_squares(change.T, -drift[0]))
    reach = 10 * np.sqrt((x**2).sum(1).mean())  # Further away, float32 would lose the signal.
    return [origin for origin in origins if np.linalg.norm(origin) <= reach]


def best_dmd(data: PreparedData, ranks: Iterable[int], continuous: bool = False) -> LinearFit:
    """The DMD that forecasts the validation data best, over these ranks and a few origins."""
    pairs, ranks = data.train.pairs(MOST_PAIRS), sorted(ranks)
    (x, y), elapsed = pairs.x.numpy(), elapsed_of(pairs)
    drive = drive_of(pairs, drift=data.preprocessor.offset is not None)
    judge = data.val if len(data.val) else data.train
    best, lowest = None, np.inf
    for origin in _origins(data, pairs, ranks[-1]):
        modes = _modes(x - origin, ranks[-1])
        before, after = (x - origin) @ modes, (y - origin) @ modes
        for rank in sorted({min(rank, modes.shape[1]) for rank in ranks}):
            found = fit_dynamics(before[:, :rank], after[:, :rank], drive, elapsed, continuous)
            fit = LinearFit(origin, modes[:, :rank], *found, continuous or elapsed is not None)
            error = pooled_error(fit.core(data), judge)
            if best is None or error < 0.97 * lowest - 1e-20:  # A near tie goes to the simpler.
                best, lowest = fit, error
    assert best is not None
    return best
