"""Streams of batches for the Trainer. Each rank takes its own part."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from ..data.prepared import PreparedData
from ..data.symmetry import Symmetry, transform
from ..data.windows import Batch, Windows

BLOCK_VALUES = 2**19
OVERLAP = 0.5  # A batch with this many rows for each snapshot there is repeats a fifth of them.


@dataclass(eq=False)
class Focus:
    """A `share` of each batch comes from the windows in `index`, with these `chances`."""

    index: np.ndarray
    chances: np.ndarray
    share: float

    def redraw(self, uniform: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        favoured = rng.choice(self.index, uniform.shape, p=self.chances)
        return np.where(rng.random(uniform.shape) < self.share, favoured, uniform)


class TrainingBatches:
    """An endless stream. The global batch depends on the seed, the step and `focus` alone."""

    focus: Focus | None = None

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
        self.windows, series = data.train, data.train.series
        if dtype == torch.float32:  # Converted once, not in every gather.
            single = series.features.astype(np.float32, copy=False)
            self.windows = replace(data.train, series=replace(series, features=single))
        # Small batches are gathered for many steps at once, which is much cheaper.
        self.block = int(np.clip(data.train.fitting(BLOCK_VALUES) // size, 1, 32))

    def batches(self, block: int, rank: int = 0, ranks: int = 1) -> list[Batch]:
        """A rank's part of the batches in this block of steps."""
        rng, windows = np.random.default_rng((self.seed, block)), self.windows
        shape, augment = (self.block, self.size), None
        index = rng.integers(len(windows), size=shape)
        index = (index if self.focus is None else self.focus.redraw(index, rng))[:, rank::ranks]
        if self.symmetries:
            draws = rng.random((len(self.symmetries), *shape))[..., rank::ranks]
            augment = partial(
                transform,
                symmetries=self.symmetries,
                draws=torch.from_numpy(draws).flatten(1),
                preprocessor=self.data.preprocessor,
            )
        whole = windows.gather(index.ravel(), self.dtype, augment, scored=False)

        def parts(tensor: Tensor | None) -> Sequence[Any]:
            if tensor is None:
                return [None] * self.block
            return tensor.unflatten(1, index.shape).transpose(0, 1).contiguous().unbind()

        weight = index.shape[1] * ranks / self.size
        columns = zip(parts(whole.x), parts(whole.inputs), parts(whole.elapsed), strict=True)
        batches = [Batch(x, inputs, elapsed, weight=weight) for x, inputs, elapsed in columns]
        rows = index.shape[1] * windows.horizon
        if augment is None and rows > OVERLAP * len(windows.series.features):
            for batch, own in zip(batches, index, strict=True):
                batch.origin = batch.x, windows.rows(own)[windows.delays - 1 :]
        return batches

    def __iter__(self) -> Iterator[Batch]:
        trainer, number, held = self.trainer, -1, None
        while True:
            number = max(number + 1, trainer.global_step * trainer.accumulate_grad_batches)
            block, place = divmod(number, self.block)
            if (block, self.focus) != held:
                held = block, self.focus
                batches = self.batches(block, trainer.global_rank, trainer.world_size)
            yield batches[place]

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
