"""A fitted model's forecasts, in the user's units."""

import builtins
from contextlib import nullcontext
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..data.preprocessor import Preprocessor
from ..errors import LRANError, at_least, builtin
from . import inference
from .bands import Bands
from .core import Core
from .equilibria import check_bounded
from .history import History, like, to_tensor
from .tables import Tables, holds_tables


class Forecaster(nn.Module):
    """The part of KoopmanModel that holds it together, and forecasts."""

    anchor: Tensor
    readout: Tensor | None
    held_out: Tensor | None
    evidence: Tensor | None
    visited: Tensor | None
    doubt: Tensor | None
    ranges: Tensor | None

    def __init__(self, method: str, preprocessor: Preprocessor, core: Core) -> None:
        super().__init__()
        self.method, self.preprocessor, self.core = method, preprocessor, core
        core.operator.double()
        core.settle().requires_grad_(False)
        self.settings: dict[str, Any] = {}
        self.metrics: dict[str, Any] | None = None
        self.reencode_every: int | None = None
        self.reencodes = False
        self.hankel_singular_values: np.ndarray | None = None
        self.register_buffer("readout", None)  # Regression of x on [z, 1].
        self.register_buffer("held_out", None)  # See Spectrum.of.
        self.register_buffer("evidence", None)  # Likewise.
        self.register_buffer("visited", None)  # Latent states from all over the training data.
        self.register_buffer("doubt", None)  # See doubt_of.
        self.register_buffer("ranges", None)  # Of the training features, then of scaled inputs.
        self.bands: Bands | None = None
        self.register_buffer("anchor", torch.zeros((), dtype=torch.int8), persistent=False)
        self.eval()

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move to a device. A cast is ignored: each part has the precision that it needs."""
        return super().to(self.anchor.to(*args, **kwargs).device)

    def _uncast(self, *_: Any) -> Self:
        return self

    float = double = half = bfloat16 = type = _uncast  # type: ignore[assignment]

    @property
    def dt(self) -> builtins.float | None:
        """Time between the model's snapshots, if known."""
        return self.preprocessor.layout.dt

    @property
    def delays(self) -> int:
        """Snapshots of history that the model needs."""
        return self.core.sizes.delays

    @property
    def latent_dim(self) -> int:
        return self.core.sizes.latent

    @property
    def state_shape(self) -> tuple[int, ...]:
        return tuple(self.preprocessor.layout.state_shape)

    @property
    def parameter_names(self) -> list[str]:
        """Those of a family of models; otherwise none."""
        return list(self.preprocessor.layout.parameter_names or ())

    @property
    def stochastic(self) -> bool:
        """Whether it knows its noise, and so filters all the history that it is given."""
        return self.core.noise is not None

    def _single(self) -> Core:
        if names := self.parameter_names:
            raise LRANError(
                f"This model depends on {', '.join(names)}. Choose a value first: model.at(value)."
            )
        return self.core

    def _history(self, history: Any, inputs: Any, steps: int) -> History:
        self._single()
        return History(
            self.preprocessor, history, inputs, steps, self.anchor.device, self.stochastic
        )

    def _present(self, given: History) -> Tensor:
        if self.stochastic:
            return inference.present(self.core, given, self.visited).mean
        return self.core.encode(given.x)

    def _states(self, embedded: Tensor, offset: bool = True) -> Tensor:
        """The newest snapshot of each decoded row, as the user's state."""
        sizes, preprocessor = self.core.sizes, self.preprocessor
        newest = embedded if sizes.delays == 1 else embedded[..., -sizes.features :]
        return preprocessor.states(preprocessor.inverse(newest, offset))

    def predict(
        self,
        history: Any,
        steps: int | None = None,
        *,
        inputs: Any = None,
        times: Any = None,
        reencode_every: int | Literal["auto"] | None = None,
    ) -> Any:
        """Forecast `(steps, *state)` or `(batch, steps, *state)`, the present excluded.

        Args:
            history: The snapshots up to the present.
            steps: How many snapshots to forecast.
            inputs: Row k acts between snapshots k and k+1, counted from the history's first.
            times: Instead of `steps`, for continuous-time models: times since the present.
            reencode_every: Decode and encode again after this many steps. "auto" takes the
                interval chosen on validation data.
        """
        if (steps is None) == (times is None):
            raise LRANError("Give either steps or times.")
        every = (
            self._interval(reencode_every) if times is None or reencode_every is not None else None
        )
        steps = builtin(steps)
        at_least(1, steps=steps, reencode_every=every)
        elapsed = None if times is None else self._elapsed(times, every)
        count = steps if elapsed is None else len(elapsed) - 1
        # Arrays can carry no gradient, so they take the cheapest mode.
        with nullcontext() if isinstance(history, Tensor) else torch.inference_mode():
            given = self._history(history, inputs, count or 0)
            if every is not None:
                embedded = self.core.forecast(given.x, count or 0, given.future, every)
            else:
                if elapsed is not None:
                    elapsed = elapsed.to(given.x.device)[:, None].expand(-1, len(given.x))
                z = self._present(given)
                path = self.core.run(given.x, count or 0, given.future, elapsed, z)
                embedded = self.core.decode(path[1:])
            if not self.core.operator.is_linear:
                check_bounded(embedded, given.x)
            return given.result(self._states(embedded.transpose(0, 1)))

    def _interval(self, given: int | Literal["auto"] | None) -> int | None:
        own = given == "auto" or (given is None and self.reencodes)
        return self.reencode_every if own else builtin(given)

    def forecast(
        self,
        table: Any,
        steps: int,
        *,
        inputs: Any = None,
        reencode_every: int | Literal["auto"] | None = None,
    ) -> Any:
        """`predict` for pandas and xarray: a DataFrame or DataArray with names and future times.

        Channels and inputs are matched by name, and labelled `inputs` by their times too.
        """
        if not holds_tables(table):
            raise LRANError("forecast takes a pandas or xarray object. For arrays, use predict.")
        given = Tables(table, inputs, self.preprocessor.layout, self.stochastic)
        options: dict[str, Any] = {"inputs": given.inputs, "reencode_every": reencode_every}
        return given.labelled(self.predict(given.states, steps, **options))

    def _elapsed(self, times: Any, reencode_every: int | None) -> Tensor:
        if not self.core.operator.continuous:
            raise LRANError(
                "This model works in discrete time. Give steps, or train with an operator that "
                "has continuous=True."
            )
        if reencode_every is not None:
            raise LRANError("reencode_every counts steps. Give steps instead of times.")
        elapsed = to_tensor(times, "times").double().cpu().flatten() / (self.dt or 1.0)
        elapsed = torch.cat([elapsed.new_zeros(1), elapsed])
        ordered = not self.core.sizes.inputs or bool((elapsed.diff() >= 0).all())
        if len(elapsed) < 2 or not ((elapsed >= 0) & elapsed.isfinite()).all() or not ordered:
            raise LRANError("times must be finite and not negative; with inputs, increasing too.")
        return elapsed

    def _latent(self, history: Any, inputs: Any) -> tuple[History, Tensor]:
        given = self._history(history, inputs, 0)
        return given, self._present(given)

    def encode(self, history: Any, *, inputs: Any = None) -> Any:
        """The present latent state, `(latent_dim,)` or `(batch, latent_dim)`."""
        given, z = self._latent(history, inputs)
        return given.result(z)

    def decode(self, z: Any) -> Any:
        """States `(..., *state)` from latent states `(..., latent_dim)`."""
        self._single()
        latent = to_tensor(z, "z").to(self.anchor.device)
        if latent.shape[-1:] != (self.latent_dim,) or latent.is_complex():
            raise LRANError(
                f"Expected real z of shape (..., {self.latent_dim}), "
                f"received {latent.dtype} of shape {tuple(latent.shape)}."
            )
        return like(self._states(self.core.decode(latent[None])[0]), z)
