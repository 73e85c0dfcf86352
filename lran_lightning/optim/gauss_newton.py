"""Levenberg-Marquardt on the error of free runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..data.windows import Batch
from ..errors import LRANError, at_least
from ..model.core import Core
from ..process_group import ProcessGroup
from .sensitivity import FreeRun

MOST_WEIGHTS = 4000
TRIALS = 6
PIECES, PIECE = 96, 20  # How many short windows teach the encoder, and their least length.
DIVERGED = 1e4  # A window's error counts as at most this times the batch's largest square.
OUTLIER = 0.75  # The quantile of the windows' errors above which they count less and less.


@dataclass
class Problem:
    """Windows of this rank, with the weights `(time, batch)` of their squared errors.

    They have one value of any parameters. `run` has the model there, whose weights are `mix` times
    the rows of the unknowns.
    """

    run: FreeRun
    mix: Tensor
    batch: Batch
    weights: Tensor
    limit: float

    def __post_init__(self) -> None:
        self.path, self.errors = self.run.errors(self.batch)

    def window_errors(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Each window's mean squared error, and its weight."""
        squares = torch.where(self.weights > 0, errors.square().sum(2), 0).double()
        shares = self.weights.sum(0).double()
        means = (squares * self.weights).sum(0) / shares.clamp(min=1e-300)
        return means.nan_to_num(self.limit).clamp(max=self.limit), shares


def _pieces(problem: Problem, count: int, length: int) -> tuple[Batch, Tensor]:
    """So many short windows out of each long one, with equal weights."""
    batch, device = problem.batch, problem.weights.device
    starts = torch.linspace(0, len(batch.x) - length, count, device=device).long()
    rows = starts + torch.arange(length, device=device)[:, None]
    pieces = Batch(batch.x[rows].flatten(1, 2))
    if batch.inputs is not None and batch.final is not None:
        inputs = torch.cat([batch.inputs, batch.final])[rows].flatten(1, 2)
        pieces.inputs, pieces.final = inputs[:-1], inputs[-1:]
    pieces.mask = (problem.weights[rows] > 0).flatten(1, 2).to(problem.weights)
    return pieces, pieces.mask


def _unknowns(core: Core, names: list[str]) -> list[Tensor]:
    """These weights, then the first term of each one's dependence, then the second, and so on."""
    own, terms = core.own_weights(), core.dependence.terms_of() if core.dependence else {}
    columns = [[own[name], *terms.get(name, ())] for name in names]
    return [weight for row in zip(*columns, strict=True) for weight in row]


class GaussNewton(torch.optim.Optimizer):
    """Solves (J^T J + damping diag(J^T J)) move = -J^T r for the errors r of a batch's free runs.

    A move that does not lower the error is undone, and tried again with more damping. Where the
    windows are few and long, the encoder has a move of its own, on short pieces of them. Only an
    LRANModule can drive it, and the model may have at most 4,000 weights.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        damping: float = 1e-3,
        weight_decay: float = 1.0,
        linear_steps: int = 3,
        robust: bool = True,
    ) -> None:
        """
        Args:
            lr: The share of each move that is taken.
            damping: Its first value.
            weight_decay: The nonlinear weights' prior: adds this times their squared norm, over the
                number of training snapshots, to the logarithm of the error.
            linear_steps: First steps of a new nonlinear model, in which only its linear parts move.
            robust: Let windows that are far worse than most, such as one with a hammer blow or a
                lost phase, count by the logarithm of their error.
        """
        at_least(0, linear_steps=linear_steps)
        if not (lr > 0 and damping > 0 and weight_decay >= 0):
            raise LRANError(
                f"GaussNewton has lr {lr}, damping {damping} and weight_decay {weight_decay}. "
                "The first two must be positive, and the last not negative."
            )
        defaults = {"lr": lr, "damping": damping, "weight_decay": weight_decay, "step": 0}
        super().__init__(params, defaults | {"linear_steps": linear_steps, "robust": robust})
        count = sum(p.numel() for group in self.param_groups for p in group["params"])
        if count > MOST_WEIGHTS:
            raise LRANError(
                f"GaussNewton takes at most {MOST_WEIGHTS:,} weights, and this model has "
                f"{count:,}. Use smaller networks, fewer POD modes, or SOAP."
            )
        self.problems: list[Problem] = []

    def pose(
        self, core: Core, batch: Batch, weights: Tensor, group: ProcessGroup, snapshots: int
    ) -> Tensor:
        """Add a batch to the next step, and return its error. The data have `snapshots` in all."""
        trained = {id(p) for group in self.param_groups for p in group["params"]}
        names = [name for name, p in core.own_weights().items() if id(p) in trained]
        self._core, self._group, self._snapshots = core, group, snapshots
        limit = DIVERGED * max(group.gather(float(batch.x.nan_to_num(0, 0, 0).square().max())))
        one, posed = batch.x.new_ones(1, dtype=torch.float64), []
        if core.dependence is None:
            posed.append(Problem(FreeRun(core, names), one, batch, weights, limit))
        for value, index in zip(*batch.by_value(), strict=True) if core.dependence else ():
            mix = torch.cat([one, one.new_tensor(core.dependence.basis(value))])  # type: ignore[union-attr]
            run = FreeRun(core.at(value), names)
            posed.append(Problem(run, mix, batch.select(index), weights[:, index], limit))
        self.problems += posed
        found = (problem.window_errors(problem.errors) for problem in posed)
        means, shares = map(torch.cat, zip(*found, strict=True))
        return means @ shares / shares.sum().clamp(min=1e-300)

    def _per_weight(self, order: list[Tensor], value: Callable[[dict], float]) -> Tensor:
        values = {id(p): value(group) for group in self.param_groups for p in group["params"]}
        return torch.cat([p.new_full((p.numel(),), values[id(p)]) for p in order]).double()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        problems, self.problems = self.problems, []
        if not problems:
            raise LRANError("GaussNewton needs the windows from LRANModule's own training_step.")
        run, settings, batch = problems[0].run, self.param_groups[0], problems[0].batch
        windows = sum(self._group.gather(sum(int(p.weights.any(0).sum()) for p in problems)))
        length = min(max(2 * run.core.sizes.delays, PIECE), len(batch.x) // 2)
        # A few long windows cannot pin the encoder down, and it would absorb their drift.
        few = (
            windows * run.core.sizes.latent < 2 * run.encoder_size * len(problems[0].mix)
            and length >= PIECE
        )
        apart = few and batch.elapsed is None and batch.stride == 1
        waiting = settings["step"] < settings["linear_steps"] and self._core.operator.is_untried()
        own = _unknowns(self._core, run.names)[: len(run.names)]
        free = self._per_weight(own, lambda group: not waiting or group is settings) > 0
        free[: run.encoder_size] &= not apart
        self._improve(problems, free, "damping")
        if apart:
            names = [name for name in run.names if name.startswith("encoder.")]
            count = -(-PIECES // windows)
            short = [
                Problem(FreeRun(p.run.core, names), p.mix, *_pieces(p, count, length), p.limit)
                for p in problems
            ]
            settings.setdefault("encoder_damping", 1e-3)
            self._improve(short, torch.ones_like(free[: run.encoder_size]), "encoder_damping")
        self.param_groups[0]["step"] += 1
        return loss

    def _improve(self, problems: list[Problem], free: Tensor, damping: str) -> None:
        """Move the `free` weights, with the damping that is kept under this name."""
        settings, group, terms = self.param_groups[0], self._group, len(problems[0].mix)
        unknowns, free = _unknowns(self._core, problems[0].run.names), free.repeat(terms)
        found = [problem.window_errors(problem.errors) for problem in problems]
        everyone = torch.cat(group.gather(torch.cat([m[s > 0] for m, s in found]).cpu()))
        floor = (
            float(everyone.quantile(OUTLIER)) + 1e-30
            if settings["robust"]
            else 1e6 * problems[0].limit
        )

        def cost(windows: list[tuple[Tensor, Tensor]]) -> float:
            sums = sum(torch.stack([s @ (m / floor).log1p(), s.sum()]) for m, s in windows)
            total, share = group.total(sums).tolist()  # type: ignore[arg-type]
            return floor * total / share

        system = problems[0].mix.new_zeros(len(free), len(free) + 1)
        for problem, (means, _) in zip(problems, found, strict=True):
            usable, weights = means < problem.limit, problem.weights / (1 + means / floor)
            chosen = (tensor[:, usable] for tensor in (problem.path, problem.errors, weights))
            own = problem.run.normal_equations(
                problem.batch.select(usable.nonzero()[:, 0]), *chosen
            )
            blocks = system[:, :-1].unflatten(0, (terms, -1)).unflatten(2, (terms, -1))
            blocks.addcmul_(problem.mix.outer(problem.mix)[:, None, :, None], own[:, None, :-1])
            system[:, -1] += problem.mix.outer(own[:, -1]).flatten()
        system = group.total(system) / group.total(torch.cat([shares for _, shares in found]).sum())
        before = cost(found)
        start = torch.cat([p.flatten() for p in unknowns]).double()
        prior = self._per_weight(unknowns, lambda group: group["weight_decay"])
        prior *= before / self._snapshots

        def move_to(values: Tensor) -> None:
            _assign(unknowns, values)
            for problem in problems if terms > 1 else ():
                _assign(problem.run.weights, problem.mix @ values.view(terms, -1))

        def total(values: Tensor) -> float:
            move_to(values)
            errors = [p.window_errors(p.run.errors(p.batch)[1]) for p in problems]
            return cost(errors) + float(prior @ values.square())

        matrix = system[:, :-1] if free.all() else system[free][:, :-1][:, free]
        diagonal = matrix.diag() + prior[free]
        gradient, lowest = (system[:, -1] + prior * start)[free], before + prior @ start.square()
        scale = diagonal + 1e-3 * diagonal.median() + 1e-14 * diagonal.max()
        for _ in range(TRIALS if system.sum().isfinite() else 0):
            matrix.diagonal().copy_(diagonal + settings[damping] * scale)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                trial = start.clone()
                trial[free] -= (
                    settings["lr"] * torch.cholesky_solve(gradient[:, None], factor)[:, 0]
                )
                if total(trial) < lowest:
                    settings[damping] = max(settings[damping] / 4, 1e-10)
                    return
            settings[damping] = min(settings[damping] * 6, 1e3)
        move_to(start)


def _assign(weights: list[Tensor], values: Tensor) -> None:
    for weight, part in zip(weights, values.split([w.numel() for w in weights]), strict=True):
        weight.copy_(part.view_as(weight))
