"""The stochastic models that are worth trying on some data."""

from collections.abc import Iterator
from functools import partial
from math import comb
from typing import Any

import numpy as np

from ...data.prepared import PreparedData
from ...data.records import main_period
from ...errors import LRANError
from ...model.noise import Noise
from ...networks.small import ProjectedEncoder, SnapshotDecoder
from ...operators.linear import DenseOperator
from ...operators.nonlinear import NonlinearOperator
from ...operators.normal_form import NormalFormOperator
from ...optim.schedules import CosineSchedule
from ...optim.soap import SOAP
from ..growing import GrowingWindows
from ..losses import LikelihoodLoss
from .plan import Constraints, Plan, highest_degree, most_delays

SIZES = {"linear": (1, 2, 3, 4, 6, 8, 12), "nonlinear": (2, 3, 4, 6), "normal_form": (2, 4)}


def likelihood_parts(span: int = 20) -> dict[str, Any]:
    return {
        "noise": Noise(),
        "loss": LikelihoodLoss(),
        "optimizer": partial(
            SOAP, lr=0.025, betas=(0.9, 0.99), weight_decay=0.0, precondition_frequency=10
        ),
        "schedule": CosineSchedule(warmup=10, hold=0.3),
        "windows": GrowingWindows(span, span, snapshots=4000),
    }


def _operator(kind: str, latent: int, inputs: int) -> Any:
    if kind == "nonlinear":
        return NonlinearOperator(3 if comb(latent + inputs + 3, 3) * latent <= 150 else None)
    return DenseOperator() if kind == "linear" else NormalFormOperator(degree=2, even=True)


def stochastic_models(
    dynamics: str, data: PreparedData, constraints: Constraints
) -> Iterator[Plan]:
    features, inputs = data.train.series.features.shape[1], data.preprocessor.layout.inputs
    if dynamics == "normal_form" and inputs:
        raise LRANError('A normal form takes no inputs. Use dynamics="nonlinear" or "auto".')
    period = main_period(data.train.series)
    # The filter averages the noise, so the history need only give it a fair start.
    history = int(np.clip(round(period / 2), 8, 16)) if features < 8 else 2
    delays = constraints.delays or max(1, min(history, most_delays(data, constraints)))
    for kind in list(SIZES)[: 2 if inputs else 3] if dynamics == "auto" else [dynamics]:
        for number, latent in enumerate(
            [constraints.latent_dim] if constraints.latent_dim else SIZES[kind]
        ):
            if number and latent > delays * (features + inputs):
                break
            parts = likelihood_parts() | {
                "encoder": ProjectedEncoder(10),
                "operator": _operator(kind, latent, inputs),
                "decoder": SnapshotDecoder(highest_degree(latent, features, 3, 40 + 20 * features)),
            }
            yield Plan(kind, f"{latent} state{'s' * (latent > 1)} and noise", delays, latent, parts)
