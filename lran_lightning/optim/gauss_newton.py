"""Levenberg-Marquardt, as an optimizer that sees least-squares problems and no model."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..errors import LRANError, at_least

MOST_WEIGHTS = 8000  # J^T J then takes half a gigabyte.
ATTEMPTS = 6  # Of one step, each with more damping.
EASING, STIFFENING = 4.0, 6.0  # Of the damping, after a move that was kept and one that was not.
LEAST_DAMPING, MOST_DAMPING = 1e-10, 1e3


class Problem(Protocol):
    """A mean of squared residuals r, as a function of some weights.

    Attributes:
        damping: The name under which its damping is kept from step to step.
        unknowns: The weights, in the order of the Jacobian's columns.
        free: Which of those columns may move.
        variances: Of each column's prior, before any weight decay.
        rows: How many snapshots there are in all, which sets the weight of the prior.
    """

    damping: str
    unknowns: list[Tensor]
    free: Tensor
    variances: Tensor
    rows: int

    def linearise(self) -> tuple[Tensor, Tensor, float]:
        """J^T J, J^T r and the cost, at the present weights."""

    def cost_at(self, values: Tensor) -> float:
        """Give the weights these values, and return the cost there."""

    def undo(self) -> None:
        """Return to where it was linearised."""


class Posed(Protocol):
    """What the batches of one step ask the optimizer to solve."""

    def problems(self) -> Iterator[Problem]:
        """One after another; each has had its move when the next is asked for."""


class GaussNewton(torch.optim.Optimizer):
    """Solves (J^T J + damping diag(J^T J)) move = -J^T r for the errors r of a batch's free runs.

    A move that does not lower the error is undone, and tried again with more damping. Only an
    LRANModule can drive it, and the model may have at most 8,000 weights.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        damping: float = 1e-3,
        weight_decay: float = 1.0,
        linear_steps: int = 3,
        robust: bool = True,
        free_starts: bool = False,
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
            free_starts: Solve for each window's first state too, and then fit the encoder to the
                states by regression. It needs a ProjectedEncoder, and data without parameters.
        """
        at_least(0, linear_steps=linear_steps)
        if not (lr > 0 and damping > 0 and weight_decay >= 0):
            raise LRANError(
                f"GaussNewton has lr {lr}, damping {damping} and weight_decay {weight_decay}. "
                "The first two must be positive, and the last not negative."
            )
        defaults = {"lr": lr, "damping": damping, "weight_decay": weight_decay, "step": 0}
        defaults |= {"linear_steps": linear_steps, "robust": robust, "free_starts": free_starts}
        super().__init__(params, defaults)
        self.posed: Posed | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """They are kept in the first group, so that a checkpoint holds them."""
        return self.param_groups[0]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        posed, self.posed = self.posed, None
        if posed is None:
            raise LRANError("GaussNewton needs the windows from LRANModule's own training_step.")
        for problem in posed.problems():
            self._improve(problem)
        self.settings["step"] += 1
        return loss

    def _decays(self, unknowns: list[Tensor]) -> Tensor:
        decay = {p: group["weight_decay"] for group in self.param_groups for p in group["params"]}
        return torch.cat([p.new_full((p.numel(),), decay[p]) for p in unknowns]).double()

    def _improve(self, problem: Problem) -> None:
        free, settings = problem.free, self.settings
        if len(free) > MOST_WEIGHTS:
            raise LRANError(
                f"GaussNewton takes at most {MOST_WEIGHTS:,} weights, and this model has "
                f"{len(free):,}. Use smaller networks, fewer POD modes, or SOAP."
            )
        matrix, gradient, cost = problem.linearise()
        if not (matrix.sum() + gradient.sum()).isfinite():
            return
        start = torch.cat([weight.flatten() for weight in problem.unknowns]).double()
        prior = self._decays(problem.unknowns) / problem.variances * cost / problem.rows
        # Behind a factor that is still zero, the prior alone would erase a weight's random start.
        prior = prior.where(matrix.diag() > 0, 0)
        gradient, lowest = (gradient + prior * start)[free], cost + prior @ start.square()
        matrix = matrix if free.all() else matrix[free][:, free]
        diagonal = matrix.diag() + prior[free]
        # A weight that has no effect yet still needs some damping.
        scale = diagonal + 1e-3 * diagonal.median() + 1e-14 * diagonal.max()
        damping = settings.get(problem.damping, self.defaults["damping"])
        for _ in range(ATTEMPTS):
            matrix.diagonal().copy_(diagonal + damping * scale)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                move, moved = torch.cholesky_solve(gradient[:, None], factor)[:, 0], start.clone()
                moved[free] -= settings["lr"] * move
                if problem.cost_at(moved) + prior @ moved.square() < lowest:
                    settings[problem.damping] = max(damping / EASING, LEAST_DAMPING)
                    return
            damping = settings[problem.damping] = min(damping * STIFFENING, MOST_DAMPING)
        problem.undo()
