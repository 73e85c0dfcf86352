"""A model as a controller uses it: from planned inputs to the path, and that path's jacobians."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.koopman import KoopmanModel
from ..networks.dense import LinearDecoder

NUDGE = 1e-6


class Plant:
    """Plans are scaled inputs `(horizon, inputs)`; paths are features `(horizon, features)`.

    Attributes:
        rows: With `origin`, the flat state is `path @ rows + origin`.
        is_linear: Whether the path is affine in the plan, with the same jacobians from every state.
    """

    def __init__(self, model: KoopmanModel, horizon: int) -> None:
        # Its own copy, since removing an offset moves the drift.
        self.model, self.horizon = copy.deepcopy(model).to("cpu"), horizon
        core, preprocessor = self.model.core.double().settle(), self.model.preprocessor
        self.core, self.every, features = core, model._interval(None), core.sizes.features
        straight = core.operator.is_linear and not core.operator.bilinear
        self.is_linear = straight and isinstance(core.decoder, LinearDecoder) and not self.every
        self.rows = preprocessor.inverse(torch.eye(features), offset=False).numpy()
        self.origin = preprocessor.inverse(torch.zeros(features)).numpy()
        zeros, ones = torch.zeros(core.sizes.inputs), torch.ones(core.sizes.inputs)
        self.input_origin = preprocessor.unscale_inputs(zeros.double()).numpy()
        self.input_unit = preprocessor.unscale_inputs(ones.double()).numpy() - self.input_origin
        self._drift = None if core.operator.drift is None else core.operator.drift.clone()
        self._slopes: np.ndarray | None = None
        self.reset()

    def reset(self) -> None:
        self.bias, self._expected = np.zeros(self.core.sizes.features), None
        if self._drift is not None:
            self.core.operator.drift.copy_(self._drift)  # type: ignore[union-attr]

    def observe(self, history: np.ndarray, past: np.ndarray) -> None:
        """Take the present state from a history, and the inputs within it."""
        given = self.model._history(history, past if len(past) else None, 0)
        self._x, self._z = given.x, self.model._present(given)
        self._newest = given.features[-1, 0].numpy()

    def _acting(self, plan: np.ndarray) -> Tensor:
        acting = self.core.acting(self._x, torch.from_numpy(plan[:1, None]), 1)
        assert acting is not None
        return acting[0]

    def learn(self, plan: np.ndarray, gain: float) -> None:
        """Take this share of the last step's miss for a disturbance that will last.

        `plan` begins with the input that was applied. At rest, the model then rests there too.
        """
        operator = self.core.operator
        if self._expected is not None and operator.drift is not None:
            operator.drift += gain * (self._z - self._expected)[0].nan_to_num(0, 0, 0)
        self.bias = self.bias + gain * self.misreading(plan)

    def misreading(self, plan: np.ndarray) -> np.ndarray:
        """The present measurement, less what the model makes of it."""
        shown = self.core.decode(self.core.seen(self._z, self._acting(plan)))
        missed = self._newest - shown[0, -len(self.bias) :].numpy() - self.bias
        return np.nan_to_num(missed, posinf=0, neginf=0)

    def expect(self, plan: np.ndarray | None) -> None:
        """Remember where this plan's first input should lead; None if that is unknown."""
        step: Any = self.core.operator.step
        self._expected = None if plan is None else step(self._z, self._acting(plan))

    def paths(self, plans: np.ndarray) -> np.ndarray:
        """For each of several plans."""
        inputs, core = torch.from_numpy(plans).transpose(0, 1), self.core
        x, z = self._x.expand(len(plans), -1), self._z.expand(len(plans), -1)
        if self.every:
            decoded = core.forecast(x, self.horizon, inputs, self.every)
        else:
            decoded = core.decode(core.run(x, self.horizon, inputs, z=z)[1:])
        return decoded[..., -len(self.bias) :].transpose(0, 1).numpy() + self.bias

    def jacobians(self, plan: np.ndarray) -> np.ndarray:
        """`(plan.size, horizon, features)`, from one batch of runs with an input nudged in each."""
        if self._slopes is None or not self.is_linear:
            nudge = 1.0 if self.is_linear else NUDGE
            nudges = nudge * np.eye(plan.size + 1, plan.size, -1).reshape(-1, *plan.shape)
            paths = self.paths(plan + nudges)
            self._slopes = (paths[1:] - paths[0]) / nudge
        return self._slopes
