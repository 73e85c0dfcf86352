"""Free runs of nonlinear steps in NumPy, where a call on tiny rows costs a fifth of torch's.

Each gives z `(steps + 1, batch, d)` under z_next = z K + forcing + a nonlinear term.
"""

import numpy as np
import torch
from torch import Tensor


def _table(z: Tensor, forcing: Tensor, reading: Tensor, offsets: Tensor) -> Tensor:
    """Columns [z, z reading + offsets], so far without what each step adds to the next.

    With the batch last, all that a step reads and writes is contiguous.
    """
    d, free = len(reading), torch.cat([z[None], forcing])
    columns = z.new_empty(len(free), d + reading.shape[1], len(z))
    read = free @ reading
    read[:-1] += offsets
    columns[:, :d], columns[:, d:] = free.mT, read.mT
    return columns


def _product(K: Tensor, acting: Tensor, reading: Tensor) -> np.ndarray:
    """From z and the nonlinear terms to the next column of the table."""
    matrix = torch.cat([K, acting])
    return torch.cat([matrix, matrix @ reading], 1).T.contiguous().numpy()


def roll_network(
    z: Tensor, K: Tensor, forcing: Tensor, reading: Tensor, offsets: Tensor, acting: Tensor
) -> Tensor:
    """The term is tanh(z reading + offsets) acting. A step is one product and one tanh."""
    d, columns = len(K), _table(z, forcing, reading, offsets)
    product, table = _product(K, acting, reading), columns.numpy()
    with np.errstate(all="ignore"):
        for now, later, units in zip(table, table[1:], table[:, d:], strict=False):
            np.tanh(units, units)
            later += product.dot(now)
    return columns[:, :d].mT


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
    columns, product = _table(z, forcing, reading, offsets), _product(K, acting, reading)
    table = columns.numpy()
    terms = np.empty((product.shape[1], len(z)), table.dtype)
    low, high = np.full_like(table[0, d:], -limit), np.full_like(table[0, d:], limit)
    state, monomials, index = terms[:d], terms[d:], factors.numpy()
    with np.errstate(all="ignore"):
        for now, v, later in zip(table[:, :d], table[:, d:], table[1:], strict=False):
            np.maximum(np.minimum(v, high, out=v), low, out=v)
            np.multiply.reduce(v.take(index, 0), 0, out=monomials)
            state[:] = now
            later += product.dot(terms)
    return columns[:, :d].mT
