"""A fitted model's bands, samples and smoothed records."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.arrays import as_trajectories
from ..data.filling import between, on_grid
from ..data.sampling import sampling
from ..errors import LRANError, at_least, builtin, check_memory
from . import inference
from .forecaster import Forecaster
from .history import History, like
from .tables import Tables, holds_tables

DRAWS, DRAWN_VALUES = 2000, 2**25


class Doubting(Forecaster):
    """The part of KoopmanModel that says how far a forecast may be off."""

    def _require_noise(self, method: str) -> None:
        if not self.stochastic:
            raise LRANError(
                f"{method} needs a model of the noise: fit with stochastic=True. "
                "This model has interval() for its bands."
            )

    def _draws(self, given: History, steps: int, count: int, seed: int) -> Tensor:
        """`(count, batch, steps, features)`."""
        start = inference.present(self.core, given, self.visited)
        acting = self.core.acting(given.x, given.future, steps)
        return inference.sample(self.core, start, acting, steps, count, seed)

    @torch.no_grad()
    def sample(
        self, history: Any, steps: int, count: int = 100, seed: int = 0, *, inputs: Any = None
    ) -> Any:
        """Possible futures `(count, steps, *state)` or `(count, batch, steps, *state)`.

        They are what the sensors would read, so they hold the sensors' noise too.
        """
        self._require_noise("sample")
        steps, count, seed = map(builtin, (steps, count, seed))
        at_least(1, steps=steps, count=count)
        at_least(0, seed=seed)
        given = self._history(history, inputs, steps)
        size = count * len(given.x) * steps * self.preprocessor.layout.values
        check_memory("The samples", size, "Ask for fewer at a time.")
        return given.result(self._states(self._draws(given, steps, count, seed)), 1)

    def _quantiles(self, given: History, steps: int, level: float, most: int = DRAWS) -> Tensor:
        """`(2, batch, steps, values)`, from as many samples as fit."""
        size = len(given.x) * steps * self.preprocessor.layout.values
        count = int(np.clip(DRAWN_VALUES // size, 100, most))
        check_memory("The samples", count * size, "Ask for fewer histories or steps at a time.")
        values = self.preprocessor.inverse(self._draws(given, steps, count, 0)).cpu().numpy()
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        return torch.from_numpy(ends)

    @torch.no_grad()
    def interval(
        self, history: Any, steps: int, level: float = 0.9, *, inputs: Any = None
    ) -> tuple[Any, Any]:
        """Lower and upper ends, shaped like `predict`, that hold each value with this chance.

        They come from a stochastic model's samples, and from any other's errors on validation
        data. A labelled history gives labelled ends, as in `forecast`.
        """
        steps, level = builtin(steps), builtin(level)
        at_least(1, steps=steps)
        if not (isinstance(level, float) and 0 < level < 1):
            raise LRANError(f"level is {level!r}. Give a share between 0 and 1, such as 0.9.")
        if holds_tables(history):
            tables = Tables(history, inputs, self.preprocessor.layout, self.stochastic)
            low, high = self.interval(tables.states, steps, level, inputs=tables.inputs)
            return tables.labelled(low), tables.labelled(high)
        if self.stochastic:
            given = self._history(history, inputs, steps)
            low, high = self.preprocessor.states(self._quantiles(given, steps, level))
            return given.result(low), given.result(high)
        if self.bands is None:
            raise LRANError(
                "This model has no calibration for bands: it was fitted without validation data, "
                "or by an earlier release. Fit it again."
            )
        forecast = self.predict(history, steps, inputs=inputs)
        widths = self.bands.half_widths(np.arange(1, steps + 1), level)
        half = like(self.preprocessor.states(widths), forecast)
        return forecast - half, forecast + half

    @torch.no_grad()
    def smooth(self, record: Any, *, inputs: Any = None, times: Any = None) -> Any:
        """The record without its sensors' noise and with its NaNs filled, in the same shape.

        Args:
            record: Laid out as a history. A table comes back as one.
            inputs: One row for each snapshot, or one fewer.
            times: Those of one record's snapshots, if they are not `dt` apart.
        """
        self._require_noise("smooth")
        layout = self.preprocessor.layout
        if holds_tables(record):
            tables = Tables(record, inputs, layout, True)
            return tables.labelled(self.smooth(tables.states, inputs=tables.inputs), future=False)
        if times is not None:
            (own,), step = (
                as_trajectories([record], [times], inputs if inputs is None else [inputs]),
                self.dt or 1.0,
            )
            sampling([own])
            even = on_grid(own, step)
            assert own.times is not None
            found = self.smooth(even.states, inputs=even.inputs)
            found = between(found, (own.times - own.times[0]) / step).reshape(np.shape(record))
            return like(torch.from_numpy(found), record)
        given = self._history(record, inputs, 0)
        features = inference.smooth(self.core, given, self.visited)
        return given.result(self._states(features.transpose(0, 1))).reshape(np.shape(record))
