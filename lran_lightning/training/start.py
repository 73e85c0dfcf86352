"""Where training starts."""

from functools import singledispatch

import torch

from ..classical.modal import modal
from ..component import changed
from ..data.prepared import PreparedData
from ..model.core import Core
from ..networks.small import ProjectedEncoder, SnapshotDecoder
from ..operators.base import Operator
from ..operators.eigenvalues import real_logarithm, ring
from ..operators.normal_form import NormalFormOperator
from .dmd_start import dmd_start
from .small_start import modal_start, noise_start, subspace_start

STATES = 4000  # Enough to know their range.


@singledispatch
def settled(operator: Operator, latent: int, data: PreparedData) -> Operator:
    """The operator, with the options that it leaves to the data filled in."""
    return operator


@settled.register
def _with_resonances(operator: NormalFormOperator, latent: int, data: PreparedData) -> Operator:
    if operator.resonances is not None:
        return operator
    pairs, reals = operator.counts(latent, data.preprocessor.layout.dt)
    ratios: list[float] = []
    if pairs > 1 and data.train.series.inputs is None:
        frequencies = modal(data.train, pairs, reals).rates[:pairs].imag
        ratios = (frequencies / frequencies.min()).round(3).tolist()
    return changed(operator, resonances=ratios)


@singledispatch
def _linear_start(operator: Operator, core: Core, data: PreparedData) -> None:
    """Make the model a linear one of the data."""
    small = isinstance(core.encoder, ProjectedEncoder) or isinstance(core.decoder, SnapshotDecoder)
    if small:
        subspace_start(core, data)
    else:
        dmd_start(core, data)


_linear_start.register(NormalFormOperator, modal_start)


def _paper_start(operator: Operator) -> None:
    """K's eigenvalues on a circle of radius 0.8; the networks stay as they were made."""
    if operator.learned:
        block = ring(operator.learned)
        operator.set_dynamics(real_logarithm(block) if operator.continuous else block)


@torch.no_grad()
def initialise(core: Core, start: str, data: PreparedData) -> None:
    if start == "dmd":
        _linear_start(core.operator, core, data)
    else:
        _paper_start(core.operator)
    if core.noise is not None:
        noise_start(core, data)


@torch.no_grad()
def grow(core: Core, earlier: Core, data: PreparedData) -> None:
    """Take an earlier model's weights. The terms that it lacks start without any effect."""
    missing = core.load_state_dict(earlier.state_dict(), strict=False).missing_keys
    new = {name.partition(".")[0] for name in missing}
    if not new:
        return
    pairs = data.train.pairs(STATES)
    z = core.encode(pairs.x[0])
    if "operator" in new:
        u = None if pairs.inputs is None else pairs.inputs[0].to(z)
        core.operator.adapt_to_data(z, u, core.target(pairs.x[0], core.sizes.features))
    if "decoder" in new and isinstance(core.decoder, SnapshotDecoder):
        core.decoder.correction.cover(z)
