"""Filtering, smoothing and sampling from a caller's history, for a stochastic model."""

from collections import deque

import torch
from torch import Tensor

from . import kalman
from .core import Core
from .history import History


def _from_the_start(core: Core, given: History, visited: Tensor | None) -> list[kalman.Step]:
    """The filter over every row, from a belief as wide as the training data."""
    x, observed, inputs = given.padded(core.sizes.delays)
    start = kalman.encoded(core, x[0])
    if visited is not None:
        spread = torch.cov(visited.T.to(start.mean)).reshape(start.root.shape[1:])
        root = torch.linalg.cholesky_ex(spread / 4 + start.root.mT @ start.root)[0].mT
        start = kalman.Belief(start.mean, root)
    rows = core.target(x[1:], core.sizes.features)
    acting = core.acting(x[0], inputs, len(rows))
    return list(kalman.filtered(core, start, rows, observed[1:], acting))


def present(core: Core, given: History, visited: Tensor | None) -> kalman.Belief:
    """The belief after the whole history."""
    if len(given.features) < core.sizes.delays or not given.observed[: core.sizes.delays].all():
        return _from_the_start(core, given, visited)[-1].belief
    x, observed, inputs = given.padded(0)
    start, rows = kalman.encoded(core, x[0]), core.target(x[1:], core.sizes.features)
    acting = core.acting(x[0], inputs, len(rows))
    last = deque(kalman.filtered(core, start, rows, observed[1:], acting), 1)
    return last[0].belief if last else start


def smooth(core: Core, given: History, visited: Tensor | None) -> Tensor:
    """`(time, batch, features)`: each snapshot's mean, given all of them."""
    z = kalman.smoothed(_from_the_start(core, given, visited))
    x, _, inputs = given.padded(core.sizes.delays)
    acting = core.acting(x[0], inputs, len(z))
    return kalman.snapshots(core, z, None if acting is None else acting[1:])


def sample(
    core: Core, start: kalman.Belief, acting: Tensor | None, steps: int, count: int, seed: int
) -> Tensor:
    """`(count, batch, steps, features)`: futures as the sensors would read them."""
    assert core.noise is not None
    generator, (batch, size) = torch.Generator().manual_seed(seed), start.mean.shape

    def white(*shape: int) -> Tensor:  # Drawn on the CPU, so that a seed means the same anywhere.
        return torch.randn(shape, generator=generator).to(start.mean)

    z = (start.mean + (white(count, batch, 1, size) @ start.root)[:, :, 0]).flatten(0, 1)
    held = None if acting is None else acting.repeat(1, count, 1).to(z)
    process, sensors, rows = core.noise.process().to(z), core.noise.sensors().to(z), []
    for k in range(steps):
        before, now = (None, None) if held is None else held[k : k + 2]
        z = core.operator.step(z, before) + white(*z.shape) @ process
        rows.append(kalman.snapshots(core, z, now) + white(len(z), len(sensors)) * sensors)
    return torch.stack(rows, 1).unflatten(0, (count, batch))
