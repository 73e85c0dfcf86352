"""The plans for a plant under feedback with disturbances. They fit single steps alone."""

from collections.abc import Iterator
from functools import partial

from ..classical.closed_loop import Predictor, polynomial_core
from ..classical.methods import finish
from ..data.prepared import PreparedData
from ..model.koopman import KoopmanModel
from ..networks.small import SnapshotDecoder
from ..operators.nonlinear import NonlinearOperator
from ..optim.soap import SOAP
from ..training.growing import GrowingWindows
from ..training.losses import LRANLoss
from .base import Constraints, Plan


def single_step_parts() -> dict[str, object]:
    """The LRAN's loss also compares latent states, so one step tests all of the dynamics."""
    return {"loss": LRANLoss(), "optimizer": SOAP, "windows": GrowingWindows(1, 1)}


def _fitted(order: int | None, data: PreparedData) -> KoopmanModel:
    return finish("nonlinear", polynomial_core(data, order), {}, data)


def network_plan(data: PreparedData, constraints: Constraints) -> Plan:
    """Of the order of the best linear model. It also takes a family, and the user's own parts."""
    delays, order = data.train.delays, constraints.latent_dim
    if order is None:
        order = Predictor(data).best_order()
    parts = single_step_parts() | {"operator": NonlinearOperator(), "decoder": SnapshotDecoder()}
    return Plan("nonlinear", "a network, by single steps", delays, order, parts, first_steps=50)


def plans(data: PreparedData, constraints: Constraints) -> Iterator[Plan]:
    if data.train.series.parameters is None:
        yield Plan(
            "nonlinear",
            "a polynomial, by single steps",
            data.train.delays,
            constraints.latent_dim or 1,
            single_step_parts(),
            steps=0,
            fit=partial(_fitted, constraints.latent_dim),
        )
    yield network_plan(data, constraints)
