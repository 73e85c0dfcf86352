"""The best plan for a plant, by quadratic programs about the plan so far."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import LRANError

SHARES = np.array([1.0, 0.6, 0.3, 0.1, 0.02])[:, None, None]  # Of a move, tried side by side.
SETTLED = 1e-3  # A move that gains less than this share of the cost is the last.
STIFFNESS = 1e3  # Of a broken bound, beside the weights.


class Predicting(Protocol):
    is_linear: bool

    def paths(self, plans: np.ndarray) -> np.ndarray: ...

    def jacobians(self, plan: np.ndarray) -> np.ndarray: ...


@dataclass
class Planner:
    """Minimises sum_k e_k `state` e_k + u `inputs` u + 2 u `pull`, with e = path - `target`.

    u is the flat plan. It stays within `limits`, and path @ `bounded` within `bounds` if it can.
    """

    state: np.ndarray
    inputs: np.ndarray
    limits: np.ndarray
    bounded: np.ndarray
    bounds: np.ndarray

    def __post_init__(self) -> None:
        try:
            import daqp
        except ImportError:
            raise LRANError(
                'MPC needs a solver: pip install daqp, or install with the extra "[control]".'
            ) from None
        self._solver, self._given = daqp, self.bounds
        self._price = STIFFNESS * max(self.state.trace(), self.inputs.diagonal().max())

    def aim(self, target: np.ndarray, pull: np.ndarray, doubt: np.ndarray | float = 0.0) -> None:
        """The bounds are to hold also for a path that is off by the `doubt`."""
        shift = (doubt * np.ones(len(self.bounded))) @ self.bounded
        spare = np.minimum(np.abs(shift), (self._given[1] - self._given[0]) / 2)
        self.bounds = self._given + np.stack([spare * (shift < 0), -spare * (shift > 0)])
        self.target, self.pull = target, pull

    def excess(self, paths: np.ndarray) -> np.ndarray:
        """By how much each bounded value is outside its bounds."""
        values = paths @ self.bounded
        return np.maximum(0, np.maximum(self.bounds[0] - values, values - self.bounds[1]))

    def costs(self, plans: np.ndarray, paths: np.ndarray) -> np.ndarray:
        errors, u, excess = paths - self.target, plans.reshape(len(plans), -1), self.excess(paths)
        costs = (errors @ self.state * errors).sum((1, 2))
        costs += ((u @ self.inputs + 2 * self.pull) * u).sum(1)
        return np.nan_to_num(
            costs + self._price * (excess * (0.01 + excess)).sum((1, 2)), nan=np.inf
        )

    def _solved(
        self, H: np.ndarray, f: np.ndarray, A: np.ndarray, ends: np.ndarray
    ) -> np.ndarray | None:
        scale = H.diagonal().max() or 1.0
        if not (np.isfinite(scale) and np.isfinite(f).all() and np.isfinite(A).all()):
            return None
        H, (low, high) = (
            H / scale + 1e-12 * np.eye(len(H)),
            np.ascontiguousarray(ends.clip(-1e30, 1e30)),
        )
        found, _, status, _ = self._solver.solve(H, f / scale, np.ascontiguousarray(A), high, low)
        return np.asarray(found) if status > 0 and np.isfinite(found).all() else None

    def _move(self, plan: np.ndarray, path: np.ndarray, jacobians: np.ndarray) -> np.ndarray | None:
        u, weighted = plan.ravel(), (jacobians @ self.state).reshape(plan.size, -1)
        H = weighted @ jacobians.reshape(plan.size, -1).T + self.inputs
        f = weighted @ (path - self.target).ravel() + self.inputs @ u + self.pull
        A = (jacobians @ self.bounded).reshape(plan.size, -1).T
        room = (self.bounds[:, None] - path @ self.bounded).reshape(2, -1)
        limits = np.tile(self.limits, len(plan)) - u
        move = self._solved(H, f, A, np.hstack([limits, room]))
        if move is None and len(A):  # The bounds cannot be kept, so each gets a costly slack.
            eye, zeros = np.eye(len(A)), np.zeros_like(A)
            H, f = np.block([[H, zeros.T], [zeros, self._price * eye]]), np.r_[f, zeros[:, 0]]
            free = np.outer([-np.inf, np.inf], np.ones(len(A)))
            move = self._solved(H, f, np.hstack([A, eye]), np.hstack([limits, free, room]))
        return None if move is None else move[: plan.size].reshape(plan.shape)

    def improved(
        self, plant: Predicting, guesses: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """From the best of these plans, in at `most` so many moves; None if the first fails."""
        costs = self.costs(guesses, paths := plant.paths(guesses))
        plan, path, cost = (each[costs.argmin()] for each in (guesses, paths, costs))
        for number in range(1 if plant.is_linear else most):
            jacobians = plant.jacobians(plan)
            if not np.isfinite(cost) or (move := self._move(plan, path, jacobians)) is None:
                return (plan, path) if number else None
            if plant.is_linear:
                return plan + move, path + np.tensordot(move.ravel(), jacobians, 1)
            plans = plan + SHARES * move
            costs = self.costs(plans, paths := plant.paths(plans))
            if (gain := cost - costs.min()) > 0:
                plan, path, cost = (each[costs.argmin()] for each in (plans, paths, costs))
            if not gain > SETTLED * abs(cost):
                break
        return plan, path
