"""The Jacobian of a free run's errors by the weights, as J^T J and J^T r.

Every step's own Jacobians come from `torch.func`, many at once. The chain rule then runs forward
in time, in pieces, so memory does not depend on the windows' length.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from ..data.windows import Batch
from ..model.core import Core

PIECE_VALUES, FEWEST_ROWS = 2**20, 800


class _Call(nn.Module):
    """Lets `functional_call` exchange the core's weights around any function of it."""

    def __init__(self, core: Core) -> None:
        super().__init__()
        self.core = core

    def forward(self, function: Callable[..., Tensor], *rows: Any) -> Tensor:
        return function(*(None if row is None else row[None] for row in rows))[0]


@dataclass
class _Stage:
    """A function of rows, and the trained weights that it depends on."""

    call: _Call
    function: Callable[..., Tensor]
    weights: dict[str, Tensor]

    @property
    def size(self) -> int:
        return sum(weight.numel() for weight in self.weights.values())

    def jacobians(self, *rows: Tensor | None, by_row: bool = True) -> tuple[Tensor, Tensor]:
        """By the first argument and by the weights, for arguments `(time, batch, ...)`."""

        def single(weights: dict[str, Tensor], *row: Tensor | None) -> Tensor:
            return functional_call(self.call, weights, (self.function, *row))

        axes = (None, *(None if row is None else 0 for row in rows))
        flat = [None if row is None else row.flatten(0, 1) for row in rows]
        weights = self.weights or {"core.operator.fixed": self.call.core.operator.fixed}
        found = vmap(jacrev(single, (0, 1) if by_row else (0,)), axes)(weights, *flat)
        by_weights = torch.cat([j.flatten(2) for j in found[0].values()], 2)[..., : self.size]
        shape = rows[0].shape[:2]  # type: ignore[union-attr]
        return found[-1].unflatten(0, shape) if by_row else by_weights, by_weights.unflatten(
            0, shape
        )


class FreeRun:
    """Runs windows through a model, and differentiates their errors by `weights`.

    Attributes:
        weights: As given, but in the order of the Jacobian's columns.
        encoder_size: How many of the first columns are the encoder's.
    """

    def __init__(self, core: Core, weights: Sequence[Tensor]) -> None:
        self.core, call, trained = core, _Call(core), {id(weight) for weight in weights}
        named: dict[str, Tensor] = {
            name: p for name, p in call.named_parameters() if id(p) in trained
        }
        late = ("core.decoder.", "core.operator.D")
        first = {n: p for n, p in named.items() if n.startswith("core.encoder.")}
        last = {n: p for n, p in named.items() if n.startswith(late[0]) or n == late[1]}
        middle = {n: p for n, p in named.items() if n not in first and n not in last}
        self.weights = [*first.values(), *middle.values(), *last.values()]
        self._reach = 0
        self._start = _Stage(call, core.encode, first)
        self.encoder_size = self._start.size
        self._step = _Stage(call, self._advance, middle)
        self._output = _Stage(call, lambda z, u: core.decode(core.seen(z, u)), last)

    def _advance(self, z: Tensor, u: Tensor | None, interval: Tensor | None) -> Tensor:
        if interval is None:
            return self.core.operator.step(z, u)
        elapsed = torch.stack([torch.zeros_like(interval), interval])
        if u is None:
            return self.core.operator(z, self._reach, None, elapsed[1:])[0]
        return self.core.operator(z, self._reach, u[None], elapsed)[1]

    @torch.no_grad()
    def errors(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The latent path, and forecast - truth."""
        core = self.core
        path = core.path(core.encode(batch.x[0]), batch)
        forecast = core.decode(core.seen(path, core.inputs_of(batch)))
        return path, forecast - core.target(batch.x, forecast.shape[2])

    @torch.no_grad()
    def normal_equations(
        self, batch: Batch, path: Tensor, errors: Tensor, weights: Tensor
    ) -> Tensor:
        """[J^T W J, J^T W r] side by side, for the `weights` `(time, batch)` of squared errors."""
        count = sum(weight.numel() for weight in self.weights)
        total = torch.zeros(count, count + 1, dtype=torch.float64, device=path.device)
        each = (path.shape[2] + errors.shape[2]) * count
        rows = max(PIECE_VALUES // each, FEWEST_ROWS)
        for index in torch.arange(path.shape[1], device=path.device).split(rows):
            if len(index):
                part = batch.mapped(partial(torch.index_select, dim=1, index=index))
                chosen = (tensor[:, index] for tensor in (path, errors, weights.sqrt()))
                self._add(total, max(1, rows // len(index)), part, *chosen)
        return total

    def _add(self, total: Tensor, steps: int, batch: Batch, *rest: Tensor) -> None:
        (path, errors, roots), acting = rest, self.core.inputs_of(batch)
        acting = None if acting is None else acting.to(path)
        intervals = None if batch.elapsed is None else batch.elapsed.diff(dim=0).to(path)
        self._reach = 0 if intervals is None else int(intervals.max()) + 1
        first, count = self._start.size, len(total)
        dynamic = first + self._step.size
        state = path.new_zeros(*path.shape[1:], dynamic)
        if first:
            state[..., :first] = self._start.jacobians(batch.x[:1], by_row=False)[1][0]
        for start in range(0, len(path), steps):
            now, moves = (
                slice(start, start + steps),
                slice(start, min(start + steps, len(path) - 1)),
            )
            states = state[None]
            if moves.stop > start:
                given = (None if each is None else each[moves] for each in (acting, intervals))
                by_state, by_weights = self._step.jacobians(path[moves], *given)
                states = path.new_zeros(len(by_state) + 1, *state.shape)
                states[0], states[1:, ..., first:] = state, by_weights
                each = states.unbind()
                for matrix, before, after in zip(by_state.unbind(), each, each[1:], strict=False):
                    after.baddbmm_(matrix, before)
                state = states[-1]
            by_state, by_weights = self._output.jacobians(
                path[now], None if acting is None else acting[now]
            )
            through = by_state.to(path) @ states[: len(by_state)]
            rows = torch.cat([through, by_weights.to(path), errors[now, ..., None].to(path)], 3)
            rows = rows.double().mul_(roots[now, :, None, None]).flatten(0, 2)
            # Past a record's end, a forecast may have overflowed; those rows have no weight.
            rows = rows if batch.mask is None else rows.nan_to_num_(0, 0, 0)
            half = count // 2  # By symmetry, the lower left block need not be multiplied.
            total[:half].addmm_(rows[:, :half].T, rows)
            total[half:, half:].addmm_(rows[:, half:count].T, rows[:, half:])
        total[half:, :half] = total[:half, half:count].T
