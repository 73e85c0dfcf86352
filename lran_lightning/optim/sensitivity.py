"""The Jacobian of a free run's errors by the weights, as J^T J and J^T r.

Every step's own Jacobians come from `torch.func`, many at once. The chain rule then runs forward
in time, in pieces, so memory does not depend on the windows' length.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call, jacfwd, jacrev, vmap

from ..data.windows import Batch
from ..model.core import Call, Core

PIECE_VALUES, FEWEST_ROWS = 2**20, 800


@dataclass
class _Stage:
    """A function of rows, and the trained weights that it depends on."""

    call: Call
    function: Callable[..., Tensor]
    weights: dict[str, Tensor]

    @property
    def size(self) -> int:
        return sum(weight.numel() for weight in self.weights.values())

    def jacobians(self, *rows: Tensor | None, by_row: bool = True) -> tuple[Tensor, Tensor]:
        """By the first argument and by the weights, for arguments `(time, batch, ...)`."""

        def single(weights: dict[str, Tensor], *row: Tensor | None) -> Tensor:
            batched = (None if each is None else each[None] for each in row)
            return functional_call(self.call, weights, (self.function, *batched))[0]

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
    """Runs windows through a model, and differentiates their errors by the weights `names`.

    Attributes:
        names: As given, but in the order of the Jacobian's columns; so are the `weights`.
        encoder_size: How many of the first columns are the encoder's.
    """

    def __init__(self, core: Core, names: Collection[str]) -> None:
        self.core, call = core, Call(core)
        named = {f"core.{name}": p for name, p in core.own_weights().items() if name in names}
        late = ("core.decoder.", "core.operator.D")
        first = {n: p for n, p in named.items() if n.startswith("core.encoder.")}
        last = {n: p for n, p in named.items() if n.startswith(late[0]) or n == late[1]}
        middle = {n: p for n, p in named.items() if n not in first and n not in last}
        self.weights = [*first.values(), *middle.values(), *last.values()]
        self.names = [name.removeprefix("core.") for name in (*first, *middle, *last)]
        self._reach = 0
        self._start = _Stage(call, core.encode, first)
        self.encoder_size = self._start.size
        self._step = _Stage(call, self._advance, middle)
        self._output = _Stage(call, lambda z, u: core.decode(core.seen(z, u)), last)
        whole = len(last) == len(list(core.decoder.parameters()))
        self._regresses = core.decodes_by_regression and whole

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
        each = (path.shape[2] + errors.shape[2]) * (count - self._output.size * self._regresses)
        rows = max(PIECE_VALUES // max(each, 1), FEWEST_ROWS)
        for index in torch.arange(path.shape[1], device=path.device).split(rows):
            if len(index):
                part = batch.select(index)
                chosen = (tensor[:, index] for tensor in (path, errors, weights.sqrt()))
                self._add(total, max(1, rows // len(index)), part, *chosen)
        return total

    def _add(self, total: Tensor, steps: int, batch: Batch, *rest: Tensor) -> None:
        (path, errors, roots), acting = rest, self.core.inputs_of(batch)
        acting = None if acting is None else acting.to(path)
        intervals = None if batch.elapsed is None else batch.elapsed.diff(dim=0).to(path)
        self._reach = 0 if intervals is None else int(intervals.max()) + 1
        first, count = self._start.size, len(total)
        dynamic, half = first + self._step.size, count // 2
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
            if self._regresses:
                flat = (each[now].flatten(0, 1) for each in (path, errors, roots))
                self._add_regression(total, states[: len(path[now])].flatten(0, 1), *flat)
                continue
            by_state, by_weights = self._output.jacobians(
                path[now], None if acting is None else acting[now]
            )
            through = by_state.to(path) @ states[: len(by_state)]
            rows = torch.cat([through, by_weights.to(path), errors[now, ..., None].to(path)], 3)
            rows = rows.double().mul_(roots[now, :, None, None]).flatten(0, 2)
            # Past a record's end, a forecast may have overflowed; those rows have no weight.
            rows = rows if batch.mask is None else rows.nan_to_num_(0, 0, 0)
            # By symmetry, the lower left block need not be multiplied.
            total[:half].addmm_(rows[:, :half].T, rows)
            total[half:, half:].addmm_(rows[:, half:count].T, rows[:, half:])
        total[half:, :half] = total[:half, half:count].T

    def _add_regression(self, total: Tensor, states: Tensor, z: Tensor, *rest: Tensor) -> None:
        """The same sums for an output `regressors @ coefficients`, whose channels share work."""
        decoder: Any = self.core.decoder
        kept, dynamic = rest[1] > 0, states.shape[2]
        states, z, errors, roots = (each[kept].double() for each in (states, z, *rest))
        slopes = vmap(jacfwd(lambda row: decoder.regressors(row[None])[0]))(z)
        by_state = torch.einsum("rmd,mf,r->rfd", slopes, decoder.coefficients().double(), roots)
        basis, errors = decoder.regressors(z) * roots[:, None], errors * roots[:, None]
        sizes = [weight.numel() for weight in self._output.weights.values()]
        numbers = torch.arange(dynamic, len(total), device=z.device).split(sizes)
        places = dict(zip(self._output.weights.values(), numbers, strict=True))
        order = decoder.coefficients(lambda w: places[w].view_as(w)).flatten().argsort()
        flat, through = states.flatten(0, 1), by_state @ states
        total[:dynamic, :dynamic] += flat.T @ (by_state.mT @ by_state @ states).flatten(0, 1)
        total[:dynamic, -1] += errors.flatten() @ through.flatten(0, 1)
        mixed = (basis.T @ through.flatten(1)).view(len(order), dynamic)[order]
        total[dynamic:, :dynamic] += mixed
        total[:dynamic, dynamic:-1] += mixed.T
        own = torch.kron(basis.T @ basis, torch.eye(errors.shape[1]).to(z))
        total[dynamic:, dynamic:-1] += own[order][:, order]
        total[dynamic:, -1] += (basis.T @ errors).flatten()[order]
