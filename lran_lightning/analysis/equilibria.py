"""Where a model's latent dynamics rest, and how they behave nearby."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.preprocessor import Preprocessor
from ..data.tensors import to_tensor
from ..errors import LRANError
from ..model.core import Core
from ..operators.normal_form import NormalFormOperator
from .spectrum import Spectrum

NEWTON_STEPS = 30
MARGIN = 0.15  # Of the data's range in each latent coordinate.
DISTINCT = 0.02


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state that stays put.

    Attributes:
        state: In the user's shape and units.
        spectrum: Of the dynamics linearised there.
        inputs: The constant inputs under which it rests; None without inputs.
    """

    state: np.ndarray
    spectrum: Spectrum
    inputs: np.ndarray | None
    _latent: np.ndarray = field(repr=False)

    @property
    def stable(self) -> bool:
        return self.spectrum.radius < 1


def check_bounded(forecast: Tensor, start: Tensor) -> None:
    """Say why a nonlinear model's forecast has run away, if it has."""
    if not forecast.abs().max() < 1e6 * start.abs().max().clamp(min=1):
        warnings.warn(
            "The forecast left the range of the training data. There the model is held to its "
            "linear part, which is unstable. Start within that range, or train on wider data.",
            stacklevel=3,
        )


class PhaseSpace:
    """A model's step under constant inputs, in the latent region that its data `visited`."""

    def __init__(
        self,
        core: Core,
        preprocessor: Preprocessor,
        visited: Tensor | None,
        states: Callable[..., Tensor],
        inputs: Any,
    ) -> None:
        self.core, self.preprocessor, self._states = core, preprocessor, states
        like, count = core.operator.fixed, core.sizes.inputs
        if visited is None:  # Files of version 1 have none, and their linear models need none.
            visited = like.new_zeros(1, core.sizes.latent)
        self.visited, self.u = visited.to(like), None
        if count:
            given = (
                like.new_zeros(count) if inputs is None else to_tensor(inputs, "inputs").to(like)
            )
            if given.numel() != count or not given.isfinite().all():
                raise LRANError(f"Expected {count} finite inputs, received {given.tolist()}.")
            self.u = preprocessor.scale_inputs(given.reshape(1, count))
            self.u = self.u * (inputs is not None or bool(self.u.abs().max() < 1.5))
        elif inputs is not None:
            raise LRANError("The model was trained without control inputs. Leave inputs out.")
        self.low, self.high = self.visited.amin(0), self.visited.amax(0)
        self.size = (self.high - self.low).clamp(min=1e-12)

    def held(self, *shape: int) -> Tensor | None:
        return None if self.u is None else self.u.expand(*shape, -1)

    def states(self, z: Tensor) -> np.ndarray:
        """In the user's units."""
        seen = self.core.seen(z, self.held(*z.shape[:-1]))
        return self._states(self.core.decode(seen)).cpu().numpy()

    def channel(self, z: Tensor, place: int) -> np.ndarray:
        """One real value of `states`."""
        decoded = self.core.decode(self.core.seen(z, self.held(*z.shape[:-1])))
        return self.preprocessor.channel(decoded[..., -self.core.sizes.features :], place)

    def linearised(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The step from each row, and its matrices there: z_next ~ step + dz K + du B."""
        with torch.inference_mode(False), torch.enable_grad():
            u = self.held(len(z))
            leaves = [x.clone().requires_grad_() for x in (z, u) if x is not None]
            after = self.core.operator.step(leaves[0], None if u is None else leaves[1])
            columns = [torch.autograd.grad(c, leaves, retain_graph=True) for c in after.sum(0)]
        K, *B = (torch.stack(parts, 2) for parts in zip(*columns, strict=True))
        return after.detach(), K, B[0] if B else None

    @cached_property
    def points(self) -> Tensor:
        """The latent equilibria, by Newton's method from the visited states and between them."""
        is_linear, visited = self.core.operator.is_linear, self.visited
        z = torch.cat([visited[:1] * 0, visited, (visited + visited.roll(7, 0)) / 2])
        z, eye = z[:1] if is_linear else z, torch.eye(z.shape[1]).to(z)
        if isinstance(operator := self.core.operator, NormalFormOperator) and operator.pairs:
            z[:, : 2 * operator.pairs] = 0  # A mode that turns cannot rest anywhere else.
            z = z.unique(dim=0)
        settled = z[:0]
        for _ in range(2 if is_linear else NEWTON_STEPS):
            after, K, _ = self.linearised(z)
            inverse = torch.linalg.pinv((eye - K).nan_to_num(0, 0, 0), atol=1e-12)
            move = ((after - z)[:, None] @ inverse)[:, 0]
            far = (move / self.size).abs().amax(1, keepdim=True) * (not is_linear)
            z, done = z + move / (4 * far).clamp(min=1), (far[:, 0] < 1e-12) & (not is_linear)
            z, settled = z[~done], torch.cat([settled, z[done]])
            if not len(z):
                break
        z = torch.cat([settled, z])
        rests = ((self.linearised(z)[0] - z) / (self.size + is_linear)).abs().amax(1) < 1e-9
        within = (z - z.clamp(self.low, self.high)).abs() <= MARGIN * self.size
        within |= (z.abs().amax(1, keepdim=True) < 1e-9) & self.core.operator.continuous
        found = z[:0]
        z = z[rests & (within.all(1) | is_linear)]
        while len(z):
            found, z = torch.cat([found, z[:1]]), z[self.distance(z, z[:1])[:, 0] >= DISTINCT]
        if len(found) < 2:
            return found
        nearest = torch.cdist(visited / self.size, found / self.size).argmin(1)
        return found[nearest.bincount(minlength=len(found)).argsort(descending=True, stable=True)]

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        """Between all pairs of rows, as a share of the data's range."""
        return torch.cdist(first / self.size, second / self.size, p=torch.inf)

    def main_point(self) -> Tensor:
        """`(1, d)`: the equilibrium nearest most of the data; without any, the data's mean."""
        return self.points[:1] if len(self.points) else self.visited.mean(0, keepdim=True)

    def main_jacobian(self) -> np.ndarray:
        return self.linearised(self.main_point())[1][0].cpu().numpy()

    def equilibria(self) -> list[Equilibrium]:
        if not len(self.points):
            return []
        dt, matrices = self.preprocessor.layout.dt, self.linearised(self.points)[1].cpu().numpy()
        inputs = (
            None if self.u is None else self.preprocessor.unscale_inputs(self.u)[0].cpu().numpy()
        )
        found = zip(self.states(self.points), matrices, self.points.cpu().numpy(), strict=True)
        return [Equilibrium(state, Spectrum.of(K, dt), inputs, z) for state, K, z in found]
