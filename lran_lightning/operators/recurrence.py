"""Linear recurrences and flows of latent rows. Time is the first axis of every result."""

from typing import NamedTuple

import torch
from torch import Tensor

SUBSTEPS = 8
TAYLOR_ORDER = 7


class Transition(NamedTuple):
    """z_next = z K + u B + drift + sum_i u_i z N_i. Without inputs, only K is set."""

    K: Tensor
    B: Tensor | None = None
    drift: Tensor | None = None
    N: Tensor | None = None


def _powers(start: Tensor, matrix: Tensor, count: int) -> Tensor:
    """start @ matrix^t for t < count, by doubling: log2(count) products."""
    rows, batch, done = start, start.shape[0], 1
    while done < count:
        more = min(done, count - done)
        rows = torch.cat([rows, (rows if more == done else rows[: more * batch]) @ matrix])
        done += more
        if done < count:
            matrix = matrix @ matrix
    return rows.view(count, batch, start.shape[1])


def propagate(transition: Transition, z: Tensor, steps: int, inputs: Tensor | None) -> Tensor:
    """z `(batch, d)` and its next `steps` values. `inputs` are `(steps, batch, inputs)`."""
    K, B, drift, N = transition
    if B is None or drift is None or inputs is None:
        return _powers(z, K, steps + 1)
    forcing = inputs @ B + drift
    if N is not None:
        matrices = K + torch.tensordot(inputs, N, 1)
        states = [z[:, None]]
        for matrix, force in zip(matrices.unbind(), forcing[:, :, None].unbind(), strict=True):
            states.append(torch.baddbmm(force, states[-1], matrix))
        return torch.stack(states)[:, :, 0]
    # A prefix scan: after each round, every row has summed twice as much of its past.
    rows, reach = torch.cat([z[None], forcing]), 1
    while reach <= steps:
        rows = torch.cat([rows[:reach], rows[reach:] + rows[:-reach] @ K])
        K, reach = K @ K, 2 * reach
    return rows


def flow(generator: Tensor, z: Tensor, elapsed: Tensor, exact: bool = True) -> Tensor:
    """z exp(generator t) for z `(batch, d)` and times `(time, batch)`, in steps.

    The inexact form, for training, takes one exponential instead of one for each time: it looks
    up the nearest eighth of a step and covers the rest with a Taylor series.
    """
    if exact:
        times, where = elapsed.unique(return_inverse=True)
        matrices = torch.linalg.matrix_exp(generator * times[:, None, None])
        return torch.stack([(z[:, None] @ matrices[row])[:, 0] for row in where])
    nearest = (elapsed * SUBSTEPS).round()
    rest = (elapsed - nearest / SUBSTEPS)[..., None]
    table = _powers(z, torch.linalg.matrix_exp(generator / SUBSTEPS), int(nearest.max()) + 1)
    start = result = table.gather(0, nearest.long()[..., None].expand(-1, -1, z.shape[1]))
    for order in range(TAYLOR_ORDER, 0, -1):
        result = torch.addcmul(start, result @ generator, rest / order)
    return result


def held_input_generator(generator: Tensor, B: Tensor, drift: Tensor) -> Tensor:
    """The generator of [z, u, 1] while u is held constant."""
    columns = torch.cat([generator, B, drift[None]])
    return torch.nn.functional.pad(columns, (0, len(B) + 1))
