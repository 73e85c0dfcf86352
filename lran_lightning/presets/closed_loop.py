"""The plans for a plant under feedback with disturbances. They fit single steps alone."""

from functools import partial

from ..classical.closed_loop import polynomial_core
from ..classical.methods import finish
from ..data.prepared import PreparedData
from ..model.koopman import KoopmanModel
from ..networks.small import SnapshotDecoder
from ..operators.nonlinear import NonlinearOperator
from ..optim.soap import SOAP
from ..training.growing import GrowingWindows
from ..training.losses import LRANLoss
from .base import Constraints, Plan
from .sizing import most_delays

HISTORY = 20  # Rows, unless the user allows more. The regression uses those that pay.
ORDERS = (1, 2, 3, 4)


def single_step_parts() -> dict[str, object]:
    """The LRAN's loss also compares latent states, so one step tests all of the dynamics."""
    return {"loss": LRANLoss(), "optimizer": SOAP, "windows": GrowingWindows(1, 1)}


def _fitted(order: int | None, data: PreparedData) -> KoopmanModel:
    return finish("nonlinear", polynomial_core(data, order), {}, data)


def _history(data: PreparedData, constraints: Constraints) -> int:
    wanted = constraints.max_delays or max(HISTORY, data.train.delays)
    return constraints.delays or min(most_delays(data, constraints), wanted)


def trained_plans(data: PreparedData, constraints: Constraints) -> list[Plan]:
    """For the user's own parts, for a family, and where there is no search."""
    delays = _history(data, constraints)
    parts = single_step_parts() | {"operator": NonlinearOperator(), "decoder": SnapshotDecoder()}
    return [
        Plan("nonlinear", f"{order} states, by single steps", delays, order, parts, first_steps=50)
        for order in ([constraints.latent_dim] if constraints.latent_dim else ORDERS)
    ]


def plans(data: PreparedData, constraints: Constraints) -> list[Plan]:
    found = trained_plans(data, constraints)
    if data.train.series.parameters is None:
        regression = Plan(
            "nonlinear",
            "a polynomial, by single steps",
            _history(data, constraints),
            constraints.latent_dim or 1,
            single_step_parts(),
            steps=0,
            fit=partial(_fitted, constraints.latent_dim),
        )
        found.insert(0, regression)
    return found
