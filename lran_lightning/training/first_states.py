"""Windows whose first states are unknowns, and the encoder that is fitted to them afterwards."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.small import ProjectedEncoder
from ..process_group import ProcessGroup
from .sensitivity import NormalEquations


def prior_information(path: Tensor, weights: Tensor, noise: float, group: ProcessGroup) -> Tensor:
    """The diagonal that keeps a state near its estimate, in directions that the outputs hide.

    It is that of a Gaussian as wide as the states themselves, under `noise` of this variance.
    """
    used = weights > 0
    z, counts = path[used].double(), torch.stack([used.sum(), weights.sum()]).double()
    count, weight = group.total(counts)
    mean, square = group.total(torch.stack([z.sum(0), z.square().sum(0)])) / count
    variance = (square - mean.square()).clamp(min=1e-12 * square.max() + 1e-30)
    return torch.diag(max(noise, 1e-20) * weight / count / variance)


@dataclass
class Elimination:
    """The Schur complement that removes each window's first state from the normal equations.

    Attributes:
        system: [J^T J, J^T r] for the weights alone.
        solved: `(window, latent, weights + 1)`: a state's best change is -solved [move, 1].
    """

    system: Tensor
    solved: Tensor

    @classmethod
    def of(cls, sums: NormalEquations, prior: Tensor) -> "Elimination":
        latent = len(prior)
        own, mixed = sums.by_window[..., :latent], sums.by_window[..., latent:]
        solved = torch.linalg.solve_ex(own + prior, mixed)[0].nan_to_num(0, 0, 0)
        explained = mixed[..., :-1].flatten(0, 1).T @ solved.flatten(0, 1)
        return cls(sums.total[latent:, latent:] - explained, solved)

    def changes(self, move: Tensor) -> Tensor:
        """Of the first states, when the weights make this move."""
        return -(self.solved[..., :-1] @ move + self.solved[..., -1])


def best_changes(
    transitions: Tensor,
    outputs: Tensor,
    errors: Tensor,
    weights: Tensor,
    prior: Tensor,
    rows: Tensor,
) -> Tensor:
    """At the `rows` of each window, the change of state that best forecasts the rest of it.

    The information about a state is summed backwards in time: H_t = C^T C + A^T H_next A, and
    g_t = C^T r + A^T g_next. The change is -H^-1 g.
    """
    roots = weights.sqrt()[..., None, None]
    own = torch.cat([outputs, errors[..., None]], 3).where(roots > 0, 0) * roots
    seen = own[..., :-1]
    information, wanted = seen[-1].mT @ own[-1], set(rows.tolist())
    found = {len(seen) - 1: information}
    for t in reversed(range(len(transitions))):
        carried = transitions[t].mT.bmm(information)
        information = seen[t].mT.bmm(own[t])
        information[..., :-1] += carried[..., :-1].bmm(transitions[t])
        information[..., -1] += carried[..., -1]
        if t in wanted:
            found[t] = information
    chosen = torch.stack([found[t] for t in rows.tolist()]).double()
    return -torch.linalg.solve_ex(chosen[..., :-1] + prior, chosen[..., -1])[0]


def _ridge(design: Tensor, target: Tensor, ridge: float, group: ProcessGroup) -> Tensor:
    """The last row is that of a constant, which is not shrunk."""
    design = torch.cat([design, design.new_ones(len(design), 1)], 1)
    sums = group.total(design.T @ torch.cat([design, target], 1))
    gram, seen = sums[:, : len(sums)], sums[:, len(sums) :]
    diagonal = gram.diagonal()[:-1]
    diagonal += ridge * gram[-1, -1] + 1e-13 * diagonal.mean()
    return torch.linalg.solve_ex(gram, seen)[0]


def fit_encoder(
    encoder: ProjectedEncoder, x: Tensor, z: Tensor, ridge: float, group: ProcessGroup
) -> None:
    """Regress the states z on the embedded snapshots x.

    A polynomial correction reads a first, linear estimate. It is then fitted together with a
    second linear map, which takes the basis' next directions.
    """
    latent, rank = z.shape[1], encoder.basis.shape[1]
    x, eye = x.double() - encoder.origin, torch.eye(rank, dtype=z.dtype, device=z.device)
    first = _ridge(x, z, ridge, group)
    if not first.isfinite().all():
        return
    encoder.basis[:, :latent] = first[:-1]
    encoder.path.assign(eye[:, :latent], first[-1])
    correction = encoder.correction
    if correction.degree == 1 or rank < 2 * latent:
        return
    estimate = x @ first[:-1]
    largest = torch.cat([estimate.abs(), estimate.new_zeros(1, latent)]).amax(0)
    reach = torch.stack(group.gather(largest.cpu())).amax(0)
    correction.reach.copy_(torch.where(reach > 0, reach, 1))
    second = _ridge(torch.cat([x, *correction.products(estimate)], 1), z, ridge, group)
    encoder.basis[:, latent : 2 * latent] = second[: x.shape[1]]
    encoder.path.assign(eye[:, latent : 2 * latent], second[-1])
    correction.polynomial.copy_(second[x.shape[1] : -1])
