"""From a module's options and its data to the model that training starts from."""

import copy
from typing import Any

import torch

from ..classical.modal import modal
from ..component import changed
from ..data import defaults
from ..data.prepared import PreparedData
from ..data.records import by_value
from ..errors import LRANError
from ..model.core import Core
from ..model.dependence import Dependence, usual_degree
from ..model.packing import EXTRAS
from ..networks.composite import AppendedEncoder, ShortcutDecoder, ShortcutEncoder
from ..networks.dense import MLPDecoder, MLPEncoder
from ..networks.perceptron import check_dense
from ..networks.small import ProjectedEncoder, SnapshotDecoder
from ..operators.linear import DenseOperator
from ..operators.normal_form import NormalFormOperator
from ..sizes import Sizes
from .datamodule import TrajectoryDataModule
from .small_start import modal_start, noise_start, subspace_start
from .start import dmd_start, paper_start

Parts = dict[str, Any]


def data_for(parts: Parts, latent: int | None, datamodule: TrajectoryDataModule) -> PreparedData:
    """The data, prepared as these networks need them."""
    encoder = parts["encoder"] or MLPEncoder()
    grid = any(getattr(part, "needs_grid", False) for part in (encoder, parts["decoder"]))
    if grid and datamodule.pod_rank is None:
        datamodule.pod_rank = 0
    if datamodule.pod_rank == 0 and isinstance(encoder, MLPEncoder):
        # Known before the long pass over the data.
        check_dense(datamodule._state_size(), [*encoder.widths, latent or 1][0])
    return datamodule.prepared()


def completed(parts: Parts, data: PreparedData) -> Parts:
    """With the default for each part that was not given."""
    operator = DenseOperator(continuous=data.train.series.times is not None)
    usual = {"encoder": MLPEncoder(), "decoder": MLPDecoder(), "operator": operator}
    parts = parts | {name: part for name, part in usual.items() if parts[name] is None}
    return parts | {"dependence": dependence_for(parts["dependence"], data)}


def dependence_for(given: Dependence | None, data: PreparedData) -> Dependence | None:
    if data.train.series.parameters is None:
        if given is not None:
            raise LRANError("A dependence needs parameters, and the records have none.")
        return None
    if given is not None and given.degree is not None:
        return given
    return changed(given or Dependence(), degree=usual_degree(by_value(data.train.series)[0]))


def with_resonances(operator: Any, latent: int, data: PreparedData) -> Any:
    """A normal form whose resonances are open gets those of the data's modes."""
    if not isinstance(operator, NormalFormOperator) or operator.resonances is not None:
        return operator
    pairs, reals = operator.counts(latent, data.preprocessor.layout.dt)
    ratios: list[float] = []
    if pairs > 1 and data.train.series.inputs is None:
        frequencies = modal(data.train, pairs, reals).rates[:pairs].imag
        ratios = (frequencies / frequencies.min()).round(3).tolist()
    return changed(operator, resonances=ratios)


def assemble(parts: Parts, start: str, sizes: Sizes) -> Core:
    """Copies of the parts, joined but not yet built."""
    encoder, operator, decoder, observables = (
        copy.deepcopy(parts[name]) for name in ("encoder", "operator", "decoder", "observables")
    )
    Core(encoder, operator, decoder, sizes)  # Checks their kinds before they are wrapped.
    if start == "dmd":  # The small networks have a linear path of their own.
        encoder = encoder if isinstance(encoder, ProjectedEncoder) else ShortcutEncoder(encoder)
        decoder = decoder if isinstance(decoder, SnapshotDecoder) else ShortcutDecoder(decoder)
    if observables is not None:
        encoder = AppendedEncoder(observables, encoder)
    extras = {name: copy.deepcopy(parts.get(name)) for name in EXTRAS}
    return Core(encoder, operator, decoder, sizes, **extras)


def default_latent_dim(parts: Parts, data: PreparedData) -> int:
    sizes = Sizes.of(data.preprocessor, 0)
    given = sum(map(len, assemble(parts, "paper", sizes).operator.fixed_blocks(sizes.dt)))
    if parts["observables"] is not None:
        given += parts["observables"].size(sizes.encoder_inputs)
    return given + defaults.latent_dim(data.train)


def method_of(core: Core) -> str:
    if isinstance(core.operator, NormalFormOperator):
        return "normal_form"
    return "lran" if core.operator.is_linear else "nonlinear"


def check_times(core: Core, data: PreparedData) -> None:
    if data.train.series.times is not None and not core.operator.continuous:
        raise LRANError(
            "The samples are irregular in time, but the operator is discrete. "
            "Give it continuous: true, or resample the data."
        )


@torch.no_grad()
def initialise(core: Core, start: str, data: PreparedData) -> None:
    check_times(core, data)
    small = isinstance(core.encoder, ProjectedEncoder) or isinstance(core.decoder, SnapshotDecoder)
    if start != "dmd":
        paper_start(core)
    elif isinstance(core.operator, NormalFormOperator):
        modal_start(core, data)
    elif small:
        subspace_start(core, data)
    else:
        dmd_start(core, data)
    if core.noise is not None:
        noise_start(core, data)
