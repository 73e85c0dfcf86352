"""Free runs of nonlinear steps in NumPy, where a call on tiny rows costs a fifth of torch's.

Each gives z `(steps + 1, batch, d)` under z_next = z K + forcing + a nonlinear term.
"""

import numpy as np
import torch
from torch import Tensor


def _table(z: Tensor, forcing: Tensor, reading: Tensor, offsets: Tensor) -> Tensor:
    """Rows [z, z reading + offsets], so far without what each step adds to the next."""
    free = torch.cat([z[None], forcing])
    rows = z.new_empty(len(free), len(z), len(reading) + reading.shape[1])
    rows[..., : len(reading)], rows[..., len(reading) :] = free, free @ reading
    rows[:-1, :, len(reading) :] += offsets
    return rows


def roll_network(
    z: Tensor, K: Tensor, forcing: Tensor, reading: Tensor, offsets: Tensor, acting: Tensor
) -> Tensor:
    """The term is tanh(z reading + offsets) acting. A step is one product and one tanh."""
    d, rows = len(K), _table(z, forcing, reading, offsets)
    matrix = torch.cat([K, acting])
    product, table = torch.cat([matrix, matrix @ reading], 1).numpy(), rows.numpy()
    with np.errstate(all="ignore"):
        for now, later, units in zip(table, table[1:], table[..., d:], strict=False):
            np.tanh(units, out=units)
            later += now.dot(product)
    return rows[..., :d]


def roll_polynomial(
    z: Tensor,
    K: Tensor,
    forcing: Tensor,
    reading: Tensor,
    offsets: Tensor,
    acting: Tensor,
    factors: Tensor,
    limit: float,
) -> Tensor:
    """The term is monomials(v) acting, where v = z reading + offsets is held within the `limit`.

    `factors` `(degree, monomials)` name columns of v; the column after its last stands for 1.
    """
    d = len(K)
    reading = torch.cat([reading, reading.new_zeros(d, 1)], 1)
    offsets = torch.cat([offsets, offsets.new_ones(*offsets.shape[:-1], 1)], -1)
    # With the batch last, the rows that a step reads and writes are contiguous.
    rows = _table(z, forcing, reading, offsets).mT.contiguous()
    matrix = torch.cat([K, acting])
    product, table = torch.cat([matrix, matrix @ reading], 1).T.contiguous().numpy(), rows.numpy()
    terms = np.empty((len(matrix), len(z)), table.dtype)
    state, monomials, index = terms[:d], terms[d:], factors.numpy()
    with np.errstate(all="ignore"):
        for now, v, later in zip(table[:, :d], table[:, d:], table[1:], strict=False):
            np.maximum(np.minimum(v, limit, out=v), -limit, out=v)
            np.multiply.reduce(v.take(index, 0), 0, out=monomials)
            state[:] = now
            later += product.dot(terms)
    return rows[:, :d].mT
