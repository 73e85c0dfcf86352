"""Streams of batches for the Trainer. Each rank takes its own part."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer

from ..data.prepared import PreparedData
from ..data.symmetry import Symmetry, transform
from ..data.windows import Batch, Windows


class TrainingBatches:
    """An endless stream in which the global batch depends on the seed and the step alone."""

    def __init__(
        self,
        data: PreparedData,
        trainer: Trainer,
        size: int,
        seed: int,
        symmetries: Sequence[Symmetry],
        dtype: torch.dtype,
    ) -> None:
        self.data, self.trainer, self.size, self.seed = data, trainer, size, seed
        self.symmetries, self.dtype = symmetries, dtype

    def batch(self, number: int, rank: int = 0, ranks: int = 1) -> Batch:
        rng, windows = np.random.default_rng((self.seed, number)), self.data.train
        own = slice(rank, None, ranks)
        index, augment = rng.integers(len(windows), size=self.size)[own], None
        if self.symmetries:
            draws = torch.from_numpy(rng.random((len(self.symmetries), self.size))[:, own])
            augment = partial(
                transform,
                symmetries=self.symmetries,
                draws=draws,
                preprocessor=self.data.preprocessor,
            )
        batch = windows.gather(index, self.dtype, augment, scored=False)
        batch.weight = len(index) * ranks / self.size
        return batch

    def __iter__(self) -> Iterator[Batch]:
        trainer, number = self.trainer, -1
        rank, ranks = trainer.global_rank, trainer.world_size
        while True:
            number = max(number + 1, trainer.global_step * trainer.accumulate_grad_batches)
            yield self.batch(number, rank, ranks)

    def __len__(self) -> int:
        """One epoch that never ends. Having a length keeps Lightning from reading ahead."""
        return 2**31 - 1

    def state_dict(self) -> dict[str, Any]:
        """Nothing: the Trainer's step is the whole state."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class EvaluationBatches:
    """Each window on exactly one rank. All ranks get as many batches, some of them empty."""

    def __init__(self, windows: Windows, most: int, trainer: Trainer, dtype: torch.dtype) -> None:
        own = slice(trainer.global_rank, None, trainer.world_size)
        self.pieces = [index[own] for index in windows.pieces(most)]
        self.windows, self.dtype = windows, dtype

    def __iter__(self) -> Iterator[Batch]:
        return (self.windows.gather(index, self.dtype) for index in self.pieces)

    def __len__(self) -> int:
        return len(self.pieces)
