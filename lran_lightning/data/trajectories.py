"""Trajectories, in memory or on disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, Protocol

import numpy as np

CHUNK_VALUES = 2**23


class Snapshots(Protocol):
    """An array `(time, *state)` that is read by slices of time, so it may stay on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


@dataclass(frozen=True)
class _Rows:
    """Some rows of snapshots on disk, still unread."""

    source: Snapshots
    rows: range

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.source.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def __getitem__(self, rows: slice) -> Any:
        chosen = self.rows[rows]
        return self.source[chosen.start : chosen.stop : chosen.step]


@dataclass(eq=False)
class Trajectory:
    """One unbroken record of a system.

    Args:
        states: Snapshots `(time, *state)`: an array, or an object that reads slices from disk.
        times: Sample times `(time,)`, increasing.
        inputs: Control inputs `(time, inputs)`; row k acts between snapshots k and k+1.
    """

    states: Snapshots
    times: np.ndarray | None = None
    inputs: np.ndarray | None = None

    def __len__(self) -> int:
        return self.states.shape[0]

    def __getitem__(self, rows: slice) -> "Trajectory":
        """Cut in time, without reading from disk."""
        in_memory = isinstance(self.states, np.ndarray)
        return Trajectory(
            self.states[rows] if in_memory else _Rows(self.states, range(len(self))[rows]),
            None if self.times is None else self.times[rows],
            None if self.inputs is None else self.inputs[rows],
        )


@dataclass(eq=False)
class Splits:
    """Trajectories by their use. An empty `val` or `test` is taken out of `train`.

    Each is anything that `lran.fit` takes as trajectories.

    Args:
        train: What the model learns from.
        val: What chooses the checkpoint and the baselines' settings.
        test: What the reported errors are measured on.
        extra_tests: Further test sets, by name, scored separately.
        long_val: Long validation trajectories on which to choose the re-encoding interval,
            where those of `val` are short.
    """

    train: Any
    val: Any = ()
    test: Any = ()
    extra_tests: dict[str, Any] = field(default_factory=dict)
    long_val: Any = ()


def chunks(trajectories: Sequence[Trajectory]) -> Iterator[np.ndarray]:
    """Yield all snapshots in order, flattened to `(rows, values)`, in pieces of bounded size."""
    width = prod(trajectories[0].states.shape[1:])
    most = max(1, CHUNK_VALUES // width)
    held: list[np.ndarray] = []
    count = 0
    for trajectory in trajectories:
        for start in range(0, len(trajectory), most):
            piece = np.asarray(trajectory.states[start : start + most])
            if count + len(piece) > most:
                yield np.concatenate(held).reshape(count, width)
                held, count = [], 0
            held.append(piece)
            count += len(piece)
    if held:
        yield np.concatenate(held).reshape(count, width)
