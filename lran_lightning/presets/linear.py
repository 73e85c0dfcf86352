"""The LRAN: any encoder and decoder around a constant K."""

from collections.abc import Iterable
from typing import Any

from ..data.prepared import PreparedData
from ..model.koopman import KoopmanModel
from ..networks.dense import MLPDecoder, MLPEncoder
from ..optim.schedules import CosineSchedule
from ..optim.soap import SOAP
from ..training.losses import LRANLoss
from .base import Constraints, Plan, Preset


class Linear(Preset):
    """Its parts are the module's own defaults, and the data give its sizes. So it needs no plan."""

    has_plans = False
    complexity = 30.0
    trainer_defaults = {"max_steps": 4000, "val_check_interval": 200, "log_every_n_steps": 50}
    default_classes = {
        "encoder": MLPEncoder,
        "decoder": MLPDecoder,
        "loss": LRANLoss,
        "optimizer": SOAP,
        "schedule": CosineSchedule,
    }

    def plans(self, data: PreparedData, constraints: Constraints) -> Iterable[Plan]:
        return ()

    def training_parts(self, model: KoopmanModel | None = None) -> dict[str, Any]:
        return {}
