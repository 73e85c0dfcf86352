"""Integrating z' = z rate(|z|) + forcing(z) in steps that may span many periods.

Within a step, z = exp(phi) a with phi' = rate and a' = exp(-phi) forcing. Both change slowly, as
the fast rotation is in exp(phi). Complex numbers are pairs of real tensors, which ONNX can hold.
"""

from collections.abc import Callable
from math import ceil

import torch
from torch import Tensor

Pair = tuple[Tensor, Tensor]


def times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _exp(growth: Tensor, angle: Tensor) -> Pair:
    size = growth.exp()
    return size * angle.cos(), size * angle.sin()


def _state(start: Pair, change: Tensor) -> Pair:
    """`change` is [Re phi, Im phi], and with a forcing the change of a, along its last axis."""
    parts = change.split(start[0].shape[-1], -1)
    amplitude = start if len(parts) == 2 else (start[0] + parts[2], start[1] + parts[3])
    return times(_exp(parts[0], parts[1]), amplitude)


def integrate(
    z: Pair,
    elapsed: Tensor,
    reach: float,
    step: float,
    sizes: Callable[[Pair], Tensor],
    rate: Callable[[Tensor], Tensor],
    forcing: Callable[[Pair], Pair] | None,
) -> Pair:
    """z `(batch, modes)` at the times `elapsed` `(time, batch)`, none of them beyond `reach`.

    Classical Runge-Kutta on a grid of this `step`, with its cubic interpolant in between.

    Args:
        sizes: The amplitudes of z; for a real mode, its signed value.
        rate: From those to [growth rates, angular frequencies].
    """
    modes, nodes = z[0].shape[1], max(1, ceil(reach / step))

    def slope(start: Pair, size: Tensor, change: Tensor | None) -> Tensor:
        if forcing is None:
            return rate(size if change is None else size * change[:, :modes].exp())
        if change is None:
            return torch.cat([rate(size), *forcing(start)], 1)
        now = _state(start, change)
        back = _exp(-change[:, :modes], -change[:, modes : 2 * modes])
        return torch.cat([rate(sizes(now)), *times(back, forcing(now))], 1)

    table = []
    for _ in range(nodes):
        size = sizes(z)
        k1 = slope(z, size, None)
        k2 = slope(z, size, k1 * (step / 2))
        k3 = slope(z, size, k2 * (step / 2))
        k4 = slope(z, size, k3 * step)
        middle = k2 + k3
        table.append(torch.cat([*z, k1, middle, k4], 1))
        z = _state(z, (k1 + k4 + 2 * middle) * (step / 6))
    node = (elapsed / step).floor().clamp(0, nodes - 1)[..., None]
    rows = torch.stack(table).gather(0, node.long().expand(-1, -1, table[0].shape[1]))
    k1, middle, k4 = rows[..., 2 * modes :].chunk(3, -1)
    t = elapsed[..., None] / step - node
    change = t * (k1 + t * (middle - 1.5 * k1 - 0.5 * k4 + t * (2 / 3) * (k1 - middle + k4)))
    return _state((rows[..., :modes], rows[..., modes : 2 * modes]), step * change)
