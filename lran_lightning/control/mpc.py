"""A constrained controller from a fitted model."""

import warnings
from typing import Any

import numpy as np
import torch

from ..data.filling import interpolated
from ..errors import LRANError, at_least, builtin, check_memory
from ..model.koopman import KoopmanModel
from ..model.tables import Tables, holds_tables
from .goal import bounds_of, matrix_of, real, reference_of, weight_of
from .planner import Planner
from .plant import Plant

FIRST_MOVES, MOVES = 40, 4  # Without and with an earlier plan to go on from.
MARGIN = 0.1  # Of the training range.


class MPC:
    """Minimises sum_k (x_k - r_k) Q (x_k - r_k) + u_k R u_k + du_k S du_k, in the user's units.

    The sum is over the next `horizon` states x and the inputs u that lead to them, with
    du_k = u_k - u_(k-1). Call it once in every step of the plant.

    Attributes:
        plan: The last call's inputs, `(horizon, inputs)`.
        path: The states that they should lead to, `(horizon, *state)`; NaN after a failure.
    """

    def __init__(
        self,
        model: KoopmanModel,
        horizon: int = 30,
        state_weight: Any = 1.0,
        input_weight: Any = 0.0,
        input_bounds: Any = None,
        state_bounds: Any = None,
        *,
        change_weight: Any = 0.0,
        offset_gain: float = 0.0,
    ) -> None:
        """
        Args:
            model: Any that has inputs.
            state_weight: Q: a number, a diagonal or a matrix; so are the other weights.
            input_weight: R.
            input_bounds: (low, high), each a number, one for each input, or None. Never broken.
            state_bounds: Likewise. Where they cannot be kept, they give way with a warning.
            change_weight: S.
            offset_gain: Above 0, removes a steady offset: this share of each step's miss counts
                as a lasting disturbance, and R weighs u about its recent mean. Try 0.1.
        """
        if not isinstance(model, KoopmanModel):
            raise LRANError(f"Expected a fitted model, received {type(model).__name__}.")
        count, shape = model._single().sizes.inputs, model.state_shape
        if not count:
            raise LRANError("This model has no inputs, so nothing can steer it. Fit with inputs=.")
        if model.preprocessor.layout.is_complex:
            raise LRANError("MPC needs real states. Fit on their real and imaginary parts.")
        at_least(1, horizon=(horizon := builtin(horizon)))
        check_memory(
            "The jacobians", horizon**2 * count * model.core.sizes.features, "Shorten the horizon."
        )
        if not (
            isinstance(offset_gain := builtin(offset_gain), int | float) and 0 <= offset_gain <= 1
        ):
            raise LRANError(f"offset_gain is {offset_gain!r}. Give a share from 0 to 1.")
        self.horizon, self._gain, self._plant = horizon, offset_gain, Plant(model, horizon)
        plant, rows = self._plant, np.nan_to_num(self._plant.rows)
        Q, unit = weight_of(state_weight, shape, "state_weight"), plant.input_unit
        self._R, self._S = (
            matrix_of(weight_of(weight, (count,), name)) * np.outer(unit, unit)
            for weight, name in ((input_weight, "input_weight"), (change_weight, "change_weight"))
        )
        weighted = rows * Q if Q.ndim == 1 else rows @ Q
        if not weighted.any():
            raise LRANError("state_weight is 0 for every channel. Weigh those that are to track.")
        self._weighed = weighted.any(0)
        self._to_features = np.linalg.lstsq(weighted @ rows.T, weighted, rcond=1e-13)[0].T
        self._limits = bounds_of(input_bounds, (count,), "input_bounds")
        bounds, sizes = bounds_of(state_bounds, shape, "state_bounds"), np.linalg.norm(rows, axis=0)
        bounded = np.isfinite(bounds).any(0) & (sizes > 0)
        check_memory("The bounds", (horizon * int(bounded.sum())) ** 2, "Bound fewer values.")
        changes = np.eye(horizon) - np.eye(horizon, k=-1)
        self._planner = Planner(
            weighted @ rows.T,
            np.kron(np.eye(horizon), self._R) + np.kron(changes.T @ changes, self._S),
            self._scaled(self._limits),
            rows[:, bounded] / sizes[bounded],
            (bounds - plant.origin)[:, bounded] / sizes[bounded],
        )
        self.reset()

    def reset(self) -> None:
        """Forget the last plan and any disturbance, before another run."""
        self._plant.reset()
        count, shape = len(self._R), self._plant.model.state_shape
        self.plan = np.zeros((self.horizon, count)).clip(*self._limits)
        self.path = np.full((self.horizon, *shape), np.nan)
        self._applied, self._known = self.plan[:0], self.path[:0]
        self._usual: np.ndarray | None = None

    def _scaled(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs - self._plant.input_origin) / self._plant.input_unit

    def _given(self, history: Any, past: Any) -> tuple[np.ndarray, np.ndarray]:
        """As arrays. Where the past inputs are not given, they are its own."""
        model, count = self._plant.model, len(self._R)
        if holds_tables(history):
            tables = Tables(history, past, model.preprocessor.layout, model.stochastic)
            history, past = tables.states, tables.inputs
            past = None if past is None else past[: len(history) - 1]
        states = real(history, "history")
        states = states[:, None] if states.ndim == 1 and model.state_shape == (1,) else states
        if states.shape[1:] != model.state_shape or len(states) < (
            1 if model.stochastic else model.delays
        ):
            raise LRANError(
                f"Expected a history of shape (time, {', '.join(map(str, model.state_shape))}) "
                f"with at least {model.delays} rows, received {states.shape}."
            )
        rows = len(states) - 1
        own = np.vstack([np.zeros((rows, count)).clip(*self._limits), self._applied])[
            len(self._applied) :
        ]
        inputs = own if past is None else real(past, "past_inputs")
        inputs = (
            inputs.reshape(-1, count) if inputs.ndim == 1 and (count == 1 or not rows) else inputs
        )
        if inputs.shape != (rows, count):
            raise LRANError(
                f"Expected past_inputs of shape {(rows, count)}, a row fewer than the history; "
                f"received {inputs.shape}."
            )
        return states, np.where(np.isfinite(inputs), inputs, own)

    def _completed(self, states: np.ndarray) -> np.ndarray:
        """The rows that the model needs, with its own forecasts for missing measurements."""
        model = self._plant.model
        states = states if model.stochastic else states[-model.delays :]
        missing = ~np.isfinite(states) & np.isfinite(self._plant.origin).reshape(model.state_shape)
        if missing.any() and not model.stochastic:
            _warn("A measurement is missing. The controller goes by its own forecast there.")
            expected = np.concatenate([self._known[1:], self.path[:1]])
            states = np.where(missing, expected, states) if len(expected) == len(states) else states
            states = interpolated(states)
        self._known = states
        return states

    def _planned(self, states: np.ndarray, past: np.ndarray, reference: np.ndarray) -> Any:
        plant, planner, fresh = self._plant, self._planner, np.isnan(self.path).all()
        try:
            plant.observe(states, past[len(past) - len(states) + 1 :])
        except LRANError:  # Nothing was measured, and nothing foreseen.
            return None
        last, centre = (
            self._scaled([*self.plan[:1], *past[-1:]][-1]),
            self._scaled(0 * self.plan[0]),
        )
        if self._gain:
            plant.learn(last[None], self._gain)
            usual = last if self._usual is None else self._usual
            centre = self._usual = usual + self._gain * (last - usual)
        pull = np.tile(-self._R @ centre, (self.horizon, 1))
        pull[0] -= self._S @ last
        target = np.where(self._weighed, reference - plant.origin, 0) @ self._to_features
        # A filter has already weighed the measurement, and what it leaves is noise.
        doubted = planner.bounded.size and not plant.model.stochastic
        planner.aim(target, pull.ravel(), plant.misreading(last[None]) if doubted else 0.0)
        guesses = [self._scaled(np.vstack([self.plan[1:], self.plan[-1:]]))]
        if not plant.is_linear:  # The best plan may lie in another valley than the last one.
            steady = (last, *planner.limits.clip(-1.5, 1.5))
            guesses += [np.broadcast_to(level, self.plan.shape) for level in steady]
        most = FIRST_MOVES if fresh else MOVES
        return planner.improved(plant, np.stack(guesses).clip(*planner.limits), most)

    def _check(self, plan: np.ndarray, path: np.ndarray) -> None:
        if self._planner.excess(path).max(initial=0) > 1e-3:
            _warn(
                "The state bounds cannot be kept. The controller breaks them as little as it can."
            )
        if (ranges := self._plant.model.ranges) is not None:
            (low, high), both = ranges.numpy(), np.hstack([path, plan])
            outside = (np.abs(both - both.clip(low, high)) > MARGIN * (high - low) + 1e-9).any(0)
            if outside.any():
                what = "planned inputs" if outside[path.shape[1] :].any() else "predicted states"
                _warn(
                    f"The {what} leave the range of the training data, where the model is a guess."
                )

    def __call__(self, history: Any, reference: Any, past_inputs: Any = None) -> np.ndarray:
        """The input to apply now, `(inputs,)`. It is always finite and within its bounds.

        Args:
            history: The measurements up to the present, `(time, *state)`.
            reference: One state, or one for each of the next `horizon` steps.
            past_inputs: Those between the history's rows; by default, what it returned before.
        """
        plant = self._plant
        states, past = self._given(history, past_inputs)
        reference = reference_of(reference, self.horizon, plant.model.state_shape)
        if not np.isfinite(reference[:, self._weighed]).all():
            raise LRANError("The reference has missing or infinite values. Fill them.")
        with torch.inference_mode(), np.errstate(all="ignore"):
            found = self._planned(self._completed(states), past, reference)
            if self._gain:
                plant.expect(found and found[0])
        if found is None:
            _warn("No plan was found from this history. The controller follows its last one.")
            self.plan, self.path = np.vstack([self.plan[1:], self.plan[-1:]]), self.path * np.nan
        else:
            self._check(*found)
            self.plan = (found[0] * plant.input_unit + plant.input_origin).clip(*self._limits)
            self.path = (found[1] @ plant.rows + plant.origin).reshape(self.path.shape)
        self._applied = np.vstack([past, self.plan[:1]])
        return self.plan[0].copy()


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=4)
