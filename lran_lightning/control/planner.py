"""The best moves for a plant, by sequential quadratic programming."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from . import qp
from .plant import Plant, Prediction

STEP_LENGTHS = np.array([1.0, 0.6, 0.3, 0.1, 0.02])  # The line search tries these side by side.
FIRST_ITERATIONS, ITERATIONS = 40, 4  # Without and with an earlier plan to go on from.
SETTLED = 1e-3  # An iteration that gains less than this share of the cost is the last.
NEGLIGIBLE = 1e-12  # Of the weights: a gain so small is rounding.
PENALTY = 1e3  # The weight of a broken state bound, beside the other weights.
KINK = 0.01  # The penalty's linear part, so that the line search sees a small excess too.


@dataclass(frozen=True)
class Constraints:
    """Each has its lows in the first row and its highs in the second; infinite for none.

    Attributes:
        inputs: Of each input that the controller sets.
        rates: Of their changes in one step.
        states: Of `path @ selection`.
    """

    inputs: np.ndarray
    rates: np.ndarray
    states: np.ndarray
    selection: np.ndarray

    def after(self, previous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lows and highs of the move after this one. If both cannot hold, the rates give."""
        low, high = ((previous + rate).clip(*self.inputs) for rate in self.rates)
        return low, high

    def clipped(self, moves: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Moves `(..., moves, inputs)` that keep the bounds on inputs and rates."""
        moves = moves.clip(*self.inputs)
        if np.isfinite(self.rates).any():
            (fall, rise), rows = self.rates, np.moveaxis(moves, -2, 0)
            rows[0] = rows[0].clip(*self.after(previous))
            for before, row in pairwise(rows):
                np.minimum(np.maximum(row, before + fall), before + rise, out=row)
        return moves

    def tightened(self, error: np.ndarray) -> np.ndarray:
        """State bounds that also hold for a path that is off by this error."""
        low, high = self.states
        shift = error @ self.selection
        margin = np.minimum(np.abs(shift), (high - low) / 2)
        return np.stack(
            [low + np.where(shift < 0, margin, 0), high - np.where(shift > 0, margin, 0)]
        )


class Goal(NamedTuple):
    """What changes from one call to the next.

    Attributes:
        target: `(horizon, features)`.
        centre: The inputs that cost nothing.
        previous: The inputs that were applied last.
        state_bounds: Those of the constraints, perhaps tightened.
    """

    target: np.ndarray
    centre: np.ndarray
    previous: np.ndarray
    state_bounds: np.ndarray


class Planner:
    """Minimises sum_k e_k Q e_k + (u_k - centre) R (u_k - centre) + du_k S du_k.

    e is the path less its target. The unknowns are the `(moves, inputs)` first rows of u; the last
    of them is held to the end of the horizon.
    """

    def __init__(
        self,
        weights: tuple[np.ndarray, np.ndarray, np.ndarray],
        constraints: Constraints,
        horizon: int,
        moves: int,
    ) -> None:
        qp.solver()
        (self.Q, self.R, self.S), self.constraints = weights, constraints
        self._durations = np.ones(moves)
        self._durations[-1] += horizon - moves
        self._differences = differences = np.eye(moves) - np.eye(moves, k=-1)
        self._input_hessian = np.kron(np.diag(self._durations), self.R)
        self._input_hessian += np.kron(differences.T @ differences, self.S)
        self._weight = max(self.Q.trace(), self.R.diagonal().max(), 2 * self.S.diagonal().max())
        # The first move's rate is a plain bound, since the input before it is known.
        rated = np.isfinite(constraints.rates).any(0)
        self._rate_rows = np.kron(differences[1:], np.eye(len(rated))[rated])
        self._rate_bounds = np.tile(constraints.rates[:, rated], moves - 1)

    def excess(self, paths: np.ndarray, goal: Goal) -> np.ndarray:
        """By how much each bounded value is outside its bounds."""
        values, (low, high) = paths @ self.constraints.selection, goal.state_bounds
        return np.maximum(0, np.maximum(low - values, values - high))

    def _changes(self, moves: np.ndarray, goal: Goal) -> np.ndarray:
        changes = self._differences @ moves
        changes[..., 0, :] -= goal.previous
        return changes

    def _costs(self, moves: np.ndarray, paths: np.ndarray, goal: Goal) -> np.ndarray:
        """Of each of several plans."""
        errors, inputs = paths - goal.target, moves - goal.centre
        changes, excess = self._changes(moves, goal), self.excess(paths, goal)
        costs = (errors @ self.Q * errors).sum((1, 2))
        costs += (inputs @ self.R * inputs).sum(2) @ self._durations
        costs += (changes @ self.S * changes).sum((1, 2))
        costs += PENALTY * self._weight * (excess * (KINK + excess)).sum((1, 2))
        return np.where(np.isnan(costs), np.inf, costs)

    def _direction(
        self, moves: np.ndarray, path: np.ndarray, jacobians: np.ndarray, goal: Goal
    ) -> np.ndarray | None:
        """The best change of the moves, if the path were linear in them."""
        constraints, u, size = self.constraints, moves.ravel(), moves.size
        weighted = (jacobians.reshape(-1, len(self.Q)) @ self.Q).reshape(size, -1)
        H = weighted @ jacobians.reshape(size, -1).T + self._input_hessian
        by_inputs = self._durations[:, None] * (moves - goal.centre) @ self.R
        by_changes = self._differences.T @ self._changes(moves, goal) @ self.S
        f = weighted @ (path - goal.target).ravel() + (by_inputs + by_changes).ravel()

        input_room = np.tile(constraints.inputs, len(moves))
        input_room[:, : moves.shape[1]] = constraints.after(goal.previous)
        input_room = input_room - u
        rate_room = self._rate_bounds - self._rate_rows @ u
        state_rows = (jacobians @ constraints.selection).reshape(size, -1).T
        state_room = (goal.state_bounds[:, None] - path @ constraints.selection).reshape(2, -1)
        A = np.vstack([self._rate_rows, state_rows])
        found = qp.solve(H, f, A, np.hstack([input_room, rate_room, state_room]))

        if found is None and (count := len(state_rows)):
            # The state bounds cannot be kept, so each gets a costly slack.
            H = scipy.linalg.block_diag(H, PENALTY * self._weight * np.eye(count))
            A = np.hstack([A, np.eye(len(A), count, -len(self._rate_rows))])
            slack_room = np.outer([-np.inf, np.inf], np.ones(count))
            bounds = np.hstack([input_room, slack_room, rate_room, state_room])
            found = qp.solve(H, np.pad(f, (0, count)), A, bounds)
        return None if found is None else found[:size].reshape(moves.shape)

    def _best(self, plant: Plant, candidates: np.ndarray, goal: Goal) -> tuple[Prediction, float]:
        predictions = plant.predict(candidates)
        costs = self._costs(candidates, predictions.path, goal)
        return predictions.one(int(costs.argmin())), costs.min()

    def improved(
        self, plant: Plant, goal: Goal, guesses: np.ndarray, warm: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Moves and their path, from the best of the guesses; None if the first iteration fails.

        A `warm` start has the last step's plan among its guesses. The next step will go on from
        this one's, so it stops early.
        """
        best, cost = self._best(plant, self.constraints.clipped(guesses, goal.previous), goal)
        if not np.isfinite(cost):
            return None
        for iteration in range(ITERATIONS if warm else FIRST_ITERATIONS):
            jacobians = plant.jacobians(best)
            direction = self._direction(best.moves, best.path, jacobians, goal)
            if direction is None:
                return None if iteration == 0 else (best.moves, best.path)
            moves = best.moves + direction
            path = best.path + np.tensordot(direction.ravel(), jacobians, 1)
            if plant.is_linear:
                return moves, path
            candidates = best.moves + STEP_LENGTHS[:, None, None] * direction
            trial, trial_cost = self._best(plant, candidates, goal)
            gain = cost - trial_cost
            if gain > 0:
                best, cost = trial, trial_cost
            enough = SETTLED * cost + NEGLIGIBLE * self._weight
            if gain <= enough:
                break
            # Another iteration could gain only what the linearised path has misjudged.
            misjudged = abs(cost - self._costs(moves[None], path[None], goal)[0])
            if warm and misjudged**2 / gain <= enough:
                break
        return best.moves, best.path
