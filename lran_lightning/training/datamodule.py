"""The base class of all systems."""

from dataclasses import MISSING, dataclass, field, fields
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer

from ..data.arrays import as_trajectories
from ..data.prepared import WIDE, PreparedData, prepare
from ..data.preprocessor import Layout
from ..data.settings import DataSettings
from ..data.symmetry import Symmetry
from ..data.trajectories import Splits
from ..errors import LRANError, at_least
from .loaders import EvaluationBatches, TrainingBatches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VAL_WINDOWS = 4096
TEST_WINDOWS = 20_000


def training_dtype(trainer: Trainer) -> torch.dtype:
    if trainer.precision in ("16-true", "bf16-true"):
        raise LRANError(
            f"Precision {trainer.precision} is too coarse for powers of K. Use bf16-mixed."
        )
    return torch.float64 if trainer.precision == "64-true" else torch.float32


@dataclass(kw_only=True, eq=False)
class TrajectoryDataModule(DataSettings, LightningDataModule):
    """Splits, preprocesses and streams the trajectories that a subclass supplies.

    Args:
        dt: Time between snapshots.
        batch_size: Windows in a step, over all devices together.
        augment: Whether the system's symmetries transform the training windows.
        symmetries: Symmetries to use instead of those that the system declares.
    """

    dt: float | None = None
    batch_size: int = 32
    augment: bool = True
    symmetries: list[Symmetry] | None = None

    def __post_init__(self) -> None:
        LightningDataModule.__init__(self)
        for option in fields(self):
            if option.default not in (MISSING, getattr(type(self), option.name, MISSING)):
                raise LRANError(
                    f"{type(self).__name__}.{option.name} would be ignored. Give it a type "
                    "annotation, and put @dataclass(kw_only=True, eq=False) above the class."
                )
        self._notes: list[str] = []
        self._splits: Splits | None = None
        self._data: PreparedData | None = None

    def trajectories(self) -> Any:
        """The data: anything that `lran.fit` takes, or `Splits` of such."""
        raise NotImplementedError

    def channel_names(self) -> list[str] | None:
        """Names along the state's first axis, for plots and forecast files."""
        return None

    def declared_symmetries(self) -> list[Symmetry]:
        """Maps that take the system's trajectories to others of its trajectories."""
        return []

    def draw_state(self, ax: "Axes", state: np.ndarray) -> Any:
        """Override to draw a real state, or part of a mode. Return the image, if there is one."""
        raise NotImplementedError

    def _layout(self) -> Layout:
        return Layout((), dt=self.dt, channel_names=self.channel_names())

    def _inferred(self) -> dict[str, Any]:
        """Options that were settled while loading, for `config.yaml`."""
        return {}

    def _loaded(self) -> Splits:
        if self._splits is None:
            if type(self).trajectories is TrajectoryDataModule.trajectories:
                raise LRANError(f"{type(self).__name__} supplies no data. Define trajectories().")
            given = self.trajectories()
            self._splits = given if isinstance(given, Splits) else Splits(given)
        return self._splits

    def _state_size(self) -> int:
        first = as_trajectories(self._loaded().train)[:1]
        return prod(first[0].states.shape[1:]) if first else 0

    def _symmetries(self) -> list[Symmetry]:
        if not self.augment:
            return []
        return self.declared_symmetries() if self.symmetries is None else self.symmetries

    def prepared(self) -> PreparedData:
        """The preprocessing and the windows of each split, made on first use."""
        if self._data is None:
            at_least(1, batch_size=self.batch_size)
            self._check_settings()
            splits = self._loaded()
            # POD modes of the data need not span their images under a symmetry.
            if self.pod_rank is None and self._symmetries() and WIDE < self._state_size() <= 4096:
                self.pod_rank = 0
            self._data = prepare(splits, self, self._layout())
            self._data.notes[:0] = self._notes
        return self._data

    def setup(self, stage: str) -> None:
        self.prepared()

    def _trainer(self) -> Trainer:
        if self.trainer is None:
            raise LRANError("Batches depend on the Trainer. Pass this object as its datamodule.")
        return self.trainer

    def train_dataloader(self) -> TrainingBatches:
        trainer = self._trainer()
        if trainer.max_steps < 0:
            raise LRANError("Training counts steps, not epochs. Set trainer.max_steps.")
        if self.batch_size < trainer.world_size:
            raise LRANError(
                f"batch_size is {self.batch_size}, too few for {trainer.world_size} devices. "
                "It counts the windows on all devices together: raise it."
            )
        seed, dtype = torch.initial_seed(), training_dtype(trainer)
        return TrainingBatches(
            self.prepared(), trainer, self.batch_size, seed, self._symmetries(), dtype
        )

    def val_dataloader(self) -> EvaluationBatches:
        trainer = self._trainer()
        return EvaluationBatches(self.prepared().val, VAL_WINDOWS, trainer, training_dtype(trainer))

    def test_dataloader(self) -> EvaluationBatches:
        trainer, windows = self._trainer(), self.prepared().test
        return EvaluationBatches(windows, TEST_WINDOWS, trainer, training_dtype(trainer))


@dataclass(kw_only=True, eq=False)
class ArrayDataModule(TrajectoryDataModule):
    """Trajectories that are already in memory.

    Args:
        data: Anything that `lran.fit` takes, or `Splits` of such.
    """

    data: Any = field(repr=False)

    def trajectories(self) -> Any:
        return self.data
