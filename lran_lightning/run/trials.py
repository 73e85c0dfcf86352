"""Short trainings on the side, each in a Trainer of its own on the CPU."""

from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from ..component import changed
from ..data.prepared import PreparedData
from ..model.koopman import KoopmanModel
from ..training.datamodule import PreparedDataModule
from ..training.module import LRANModule
from ..training.presets import Plan
from .keeper import BestModel
from .signals import StopOnSignal

SILENT: dict[str, Any] = {
    "accelerator": "cpu",
    "precision": "64-true",
    "max_epochs": -1,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "limit_val_batches": 1,
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


@dataclass
class Trial:
    """A plan, and its best model so far."""

    plan: Plan
    model: KoopmanModel | None = None
    error: float = float("inf")
    steps: int = 0

    def train(self, data: PreparedData, steps: int, every: int = 5, **windows: Any) -> None:
        """Continue for so many steps, with these changes to the windows."""
        plan, keeper = self.plan, BestModel()
        parts = plan.parts | {"windows": changed(plan.parts["windows"], **windows)}
        module = LRANModule(plan.latent_dim, **parts, pretrained=self.model)
        trainer = Trainer(
            **SILENT,
            max_steps=steps,
            val_check_interval=min(every, steps),
            callbacks=[keeper, StopOnSignal(None)],
            plugins=LightningEnvironment(),  # A trial is no part of a cluster's job.
        )
        trainer.fit(module, PreparedDataModule(data=data.with_delays(plan.delays)))
        self.model, self.error, self.steps = keeper.model(module), keeper.lowest, self.steps + steps
        self.history = keeper.history
