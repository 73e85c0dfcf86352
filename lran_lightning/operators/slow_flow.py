"""Integrating z' = z rate(|z|) + forcing(z) in steps that may span many periods.

Within a step, z = exp(phi) a with phi' = rate and a' = exp(-phi) forcing. Both change slowly, as
the fast rotation is in exp(phi). Complex numbers are pairs of real arrays, which ONNX can hold.
The same code runs on tensors and on NumPy arrays.
"""

from dataclasses import dataclass, fields, replace
from math import ceil
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .backend import prefers_numpy

Pair = tuple[Any, Any]
REACH = 1.5  # Amplitudes are 1 at the edge of the training data. Beyond this, rates are held.


def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@dataclass
class Field:
    """The right-hand side, for rows of `modes` values.

    Attributes:
        linear: `(2 modes,)`: the growth rates at z = 0, then the angular frequencies.
        turns: 1 for each mode that oscillates, 0 for a real one.
        powers: `(degree, monomials)`: the amplitudes in each monomial; `modes` stands for 1.
        h: `(monomials, 2 modes)`.
        factors: `(3, terms)`: places in [z, conjugate z, 1]. None without any forcing.
        coupling: `(2 terms, 2 modes)`: from the terms' real and imaginary parts to the modes'.
    """

    linear: Any
    turns: Any
    powers: Any
    h: Any
    even: bool
    factors: Any = None
    coupling: Any = None
    xp: Any = torch

    def in_numpy(self) -> "Field":
        tensors = {
            f.name: v for f in fields(self) if isinstance(v := getattr(self, f.name), Tensor)
        }
        arrays: dict[str, Any] = {name: v.detach().numpy() for name, v in tensors.items()}
        return replace(self, xp=np, **arrays)

    def sizes(self, z: Pair) -> Any:
        """The amplitudes; for a real mode, its signed value."""
        return z[0] + self.turns * (self.xp.sqrt(z[0] * z[0] + z[1] * z[1] + 1e-30) - z[0])

    def rates(self, sizes: Any) -> Pair:
        """The growth rates and the angular frequencies at these amplitudes."""
        xp, modes, held = self.xp, sizes.shape[1], sizes.clip(-REACH, REACH)
        variables = held + self.turns * (held * held - held) if self.even else held
        variables = xp.concatenate([variables, xp.ones_like(held[:, :1])], axis=1)
        monomials = variables[:, self.powers[0]]
        for columns in self.powers[1:]:
            monomials = monomials * variables[:, columns]
        both = monomials @ self.h + self.linear
        # Far outside the training data, growth fades out, so a forecast stays finite.
        growth = both[:, :modes]
        return growth - abs(sizes - held).clip(None, 1) * growth.clip(0, None), both[:, modes:]

    def forcing(self, z: Pair) -> Pair:
        xp, ones = self.xp, self.xp.ones_like(z[0][:, :1])
        re, im = z[0].clip(-REACH, REACH), z[1].clip(-REACH, REACH)
        re = xp.concatenate([re, re, ones], axis=1)[:, self.factors]
        im = xp.concatenate([im, -im, 0 * ones], axis=1)[:, self.factors]
        first, second, third = ((re[:, k], im[:, k]) for k in range(3))
        both = xp.concatenate(_times(_times(first, second), third), axis=1) @ self.coupling
        return both[:, : z[0].shape[1]], both[:, z[0].shape[1] :]

    def moved(self, start: Pair, change: Any) -> tuple[Pair, Pair]:
        """z and exp(phi), after a `change` of [Re phi, Im phi] and, with a forcing, of a."""
        xp, n = self.xp, start[0].shape[-1]
        size, angle = xp.exp(change[..., :n]), change[..., n : 2 * n]
        factor = size * xp.cos(angle), size * xp.sin(angle)
        if self.factors is not None:
            start = start[0] + change[..., 2 * n : 3 * n], start[1] + change[..., 3 * n :]
        return _times(factor, start), factor

    def slope(self, start: Pair, sizes: Any, change: Any) -> Any:
        xp, n = self.xp, sizes.shape[1]
        if self.factors is None:
            sizes = sizes if change is None else sizes * xp.exp(change[:, :n])
            return xp.concatenate(self.rates(sizes), axis=1)
        if change is None:
            return xp.concatenate([*self.rates(sizes), *self.forcing(start)], axis=1)
        z, (re, im) = self.moved(start, change)
        square = re * re + im * im
        pushed = _times((re / square, -im / square), self.forcing(z))
        return xp.concatenate([*self.rates(self.sizes(z)), *pushed], axis=1)

    def nodes(self, z: Pair, step: float, count: int) -> Any:
        """`(count, batch, ...)`: z and the slopes of each of so many Runge-Kutta steps."""
        table = []
        for _ in range(count):
            sizes = self.sizes(z)
            k1 = self.slope(z, sizes, None)
            k2 = self.slope(z, sizes, k1 * (step / 2))
            k3 = self.slope(z, sizes, k2 * (step / 2))
            k4, middle = self.slope(z, sizes, k3 * step), k2 + k3
            table.append(self.xp.concatenate([*z, k1, middle, k4], axis=1))
            z = self.moved(z, (k1 + k4 + 2 * middle) * (step / 6))[0]
        return self.xp.stack(table)


def integrate(field: Field, z: Pair, elapsed: Tensor, reach: float, step: float) -> Pair:
    """z `(batch, modes)` at the times `elapsed` `(time, batch)`, none of them beyond `reach`.

    Classical Runge-Kutta on a grid of this `step`, with its cubic interpolant in between.
    """
    modes, count = z[0].shape[1], max(1, ceil(reach / step))
    if prefers_numpy(z[0]):
        with np.errstate(all="ignore"):
            start = z[0].detach().numpy(), z[1].detach().numpy()
            table = torch.from_numpy(field.in_numpy().nodes(start, step, count))
    else:
        table = field.nodes(z, step, count)
    node = (elapsed / step).floor().clamp(0, count - 1)[..., None]
    rows = table.gather(0, node.long().expand(-1, -1, table.shape[2]))
    k1, middle, k4 = rows[..., 2 * modes :].chunk(3, -1)
    t = elapsed[..., None] / step - node
    change = t * (k1 + t * (middle - 1.5 * k1 - 0.5 * k4 + t * (2 / 3) * (k1 - middle + k4)))
    return field.moved((rows[..., :modes], rows[..., modes : 2 * modes]), step * change)[0]
