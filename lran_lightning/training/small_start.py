"""Where the normal form and the nonlinear model start: at a linear model of the data."""

import numpy as np
import scipy.linalg
import torch

from ..classical.dynamics import least_squares
from ..classical.modal import fastest_change, modal
from ..classical.subspace import Identification
from ..data.prepared import PreparedData
from ..errors import LRANError
from ..model.core import Core
from ..networks.composite import ShortcutDecoder, ShortcutEncoder
from ..networks.correction import LIMIT, Correction
from ..networks.small import ProjectedEncoder, SnapshotDecoder
from ..operators.normal_form import NormalFormOperator
from .dmd_start import placement, quieten

SPARE_EIGENVALUE = 0.5


def _set_networks(core: Core, origin: np.ndarray, directions: np.ndarray, x: np.ndarray) -> None:
    """Encode along the first directions, and decode by regression."""
    encoder, decoder, sizes = core.encoder, core.decoder, core.sizes
    weights = directions[:, : sizes.latent]
    if isinstance(encoder, ProjectedEncoder):
        encoder.project(*map(torch.from_numpy, (origin, directions, x)))
    elif isinstance(encoder, ShortcutEncoder):
        encoder.path.assign(torch.from_numpy(weights), torch.from_numpy(-origin @ weights))
        quieten(encoder.network, torch.zeros(1))
    else:
        raise LRANError("These parts cannot start beside fixed observables. Leave them out.")
    z = (x - origin) @ weights
    output = least_squares(np.c_[z, np.ones(len(z))], x[:, : sizes.decoder_outputs])
    if isinstance(decoder, SnapshotDecoder):
        output = output[:, -sizes.features :]
        decoder.correction.cover(torch.from_numpy(z))
    else:
        assert isinstance(decoder, ShortcutDecoder)
        quieten(decoder.network, torch.zeros(1))
    decoder.path.assign(torch.from_numpy(output[:-1]), torch.from_numpy(output[-1]))


def modal_start(operator: NormalFormOperator, core: Core, data: PreparedData) -> None:
    pairs, modes = operator.pairs, operator.modes
    found = modal(data.train, pairs, modes - pairs)
    _set_networks(core, found.origin, found.directions, found.x)
    operator.eigenvalues.copy_(torch.from_numpy(np.stack([found.rates.real, found.rates.imag])))
    for mode, shift in enumerate(found.shifts):
        square = (mode,) * (1 if operator.even else 2)
        if square in operator.monomials:
            cubic = operator.h[operator.monomials.index(square)]
            cubic[mode], cubic[modes + mode] = shift.real, shift.imag
    if found.driving.size:
        operator.coupling[0, : found.driving.size] = torch.from_numpy(found.driving.T.ravel())
    free = list(range(modes))
    for row, known in enumerate(operator.known_rates().T.tolist() if len(operator.fixed) else ()):
        alike = [mode for mode in free if (mode < pairs) == (known[1] != 0)]
        free.remove(mode := min(alike, key=lambda k: abs(found.rates[k] - complex(*known))))
        operator.placement[row, mode] = 1
    # In one step of the integration, no amplitude and no resonant term's phase may change much.
    limits = [0.15 / fastest_change(data.train, found), data.train.longest / 12]
    limits += [0.7 / (np.abs(found.rates.real).max() + 1e-12)]
    turning = np.r_[found.rates.imag, -found.rates.imag]
    for mode, factors in operator.terms:
        detuning = abs(turning[list(factors)].sum() - turning[mode])
        limits.append(0.7 / (detuning + 0.03 * turning[mode] + 1e-12))
    # But a wrong model, whose amplitudes seem to jump, must not make a run slow.
    period = 2 * np.pi / np.abs(found.rates[: max(pairs, 1)]).min().clip(1e-12)
    affordable = min(data.train.longest / 120, period, 2 * limits[2])
    operator.stride = float(max(min(limits), affordable, 0.25))


def _whitened(directions: np.ndarray, x: np.ndarray, fixed: int, size: int | None) -> np.ndarray:
    """Each coordinate of x gets a spread of 1, and those in one block of K no correlation."""
    directions = directions / np.maximum((x @ directions).std(0), 1e-300)
    if size is not None:  # Two real modes that are close have nearly the same direction.
        for first in range(fixed, directions.shape[1] - size + 1, size):
            block = directions[:, first : first + size]
            values, vectors = np.linalg.eigh(np.cov((x @ block).T))
            if values[0] > 1e-12:
                block[:] = block @ vectors / values**0.5
    return directions


def subspace_start(core: Core, data: PreparedData) -> None:
    operator, latent = core.operator, core.sizes.latent
    if data.train.series.times is not None or operator.continuous:
        raise LRANError("The small networks start in discrete time. Use MLPs, or a normal form.")
    found = Identification(data.train, operator.lags).best(latent)
    spare = max(0, latent - found.directions.shape[1])
    placed = placement(found.system(latent), operator, core.sizes.dt, latent)
    first = found.directions[:, :latent] @ placed
    first = _whitened(first, found.x[0] - found.origin, len(operator.fixed), operator.block_size)
    found.directions = np.hstack([first, found.directions[:, latent:]])
    fit = found.system(latent)
    _set_networks(core, found.origin, found.directions, found.x[0])
    matrix = fit.matrix + scipy.linalg.block_diag(
        np.zeros((latent - spare,) * 2), SPARE_EIGENVALUE * np.eye(spare)
    )
    first_learned = latent - operator.learned
    operator.set_dynamics(matrix[first_learned:, first_learned:], fit.forcing)
    if operator.drift is not None:
        operator.drift.copy_(torch.from_numpy(fit.forcing[-1]))
    states = torch.from_numpy((found.x[0] - found.origin) @ first)
    inputs = torch.from_numpy(found.inputs) if core.sizes.inputs else None
    operator.adapt_to_data(
        states, inputs, core.target(torch.from_numpy(found.x[0]), core.sizes.features)
    )


def noise_start(core: Core, data: PreparedData) -> None:
    """From what the model so far misses in one step."""
    assert core.noise is not None
    pairs = data.train.pairs(4000)
    z = core.encode(pairs.x)
    ahead = core.follow(z[0], pairs)[1]
    features = core.sizes.features
    missed = core.decode(ahead)[:, -features:] - core.target(pairs.x[1], features)
    for part in core.modules():
        # Polynomials over the whole range would need weights that small steps never reach.
        if isinstance(part, Correction):
            part.reach.div_(LIMIT)
    core.noise.assign(z[1] - ahead, 0.8 * missed.square().mean(0).sqrt())
