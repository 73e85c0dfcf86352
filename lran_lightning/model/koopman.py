"""The fitted model that every method returns."""

import builtins
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..data.preprocessor import Preprocessor
from ..errors import LRANError, at_least, builtin
from ..networks.dense import LinearDecoder
from ..operators.equations import equations_of
from . import family
from .backbone import Backbone, backbone_of
from .bifurcations import Diagram, diagram_of
from .core import Core
from .equilibria import Equilibrium, Landscape, check_bounded
from .history import History, like, to_tensor
from .packing import FINDINGS, pack, write
from .spectrum import Spectrum
from .state_space import StateSpace, state_space_of
from .subspace import InvariantSubspace
from .tables import Tables, holds_tables

METHOD_NAMES = {
    "lran": "LRAN",
    "dmd": "DMD",
    "edmd": "EDMD",
    "kdmd": "KDMD",
    "subspace": "subspace model",
    "normal_form": "normal form",
    "nonlinear": "nonlinear model",
}


class KoopmanModel(nn.Module):
    """x_t = decode(z_t), where an operator advances z_0 = encode(x_0), in the user's units.

    `history` is `(time, *state)` or `(batch, time, *state)`; its last `delays` snapshots are
    used. `inputs` start with the history. NumPy in gives NumPy out, and tensors give tensors.

    Attributes:
        method: "lran", "normal_form", "nonlinear", "dmd", "edmd", "kdmd" or "subspace".
        settings: What the method used, given or chosen, and its notes on the data.
        metrics: What `lran.fit` measured, as in `metrics.json`; it is not saved with the model.
        reencode_every: The interval that did best on validation data; None for no re-encoding.
        reencodes: Whether `predict` does so unasked, as when that won a comparison.
        hankel_singular_values: Those of a balanced model; otherwise None.
    """

    anchor: Tensor
    readout: Tensor | None
    held_out: Tensor | None
    evidence: Tensor | None
    visited: Tensor | None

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

    def at(self, value: Any) -> "KoopmanModel":
        """The ordinary model at these parameters: a number, one for each, or a dict by name."""
        return family.member(self, family.checked(self, value))

    def _central(self) -> "KoopmanModel":
        """Itself, or a family's member at the middle of its range."""
        return family.member(self, family.middle(self)) if self.parameter_names else self

    def _single(self) -> Core:
        if names := self.parameter_names:
            raise LRANError(
                f"This model depends on {', '.join(names)}. Choose a value first: model.at(value)."
            )
        return self.core

    def bifurcations(
        self,
        low: builtins.float | None = None,
        high: builtins.float | None = None,
        *,
        parameter: int | str = 0,
        others: Mapping[str, builtins.float] | None = None,
        inputs: Any = None,
        channel: int | str = 0,
    ) -> Diagram:
        """Equilibria and limit cycles along one parameter, and where they change.

        Args:
            low: With `high`, the range to follow; by default that of the training data.
            parameter: Which one, by name or position.
            others: The remaining ones by name; by default at the middle of their ranges.
            inputs: Held constant, as in `equilibria`.
            channel: Whose amplitude a limit cycle has, as in `backbone`.
        """
        name, ends, member = family.line(self, parameter, low, high, others or {})
        return diagram_of(lambda value: member(value)._landscape(inputs), name, *ends, channel)

    def _history(self, history: Any, inputs: Any, steps: int) -> History:
        self._single()
        return History(self.preprocessor, history, inputs, steps, self.anchor.device)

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
            if elapsed is None:
                embedded = self.core.forecast(given.x, count or 0, given.future, every)
            else:
                elapsed = elapsed.to(given.x.device)[:, None].expand(-1, len(given.x))
                embedded = self.core.decode(
                    self.core.run(given.x, count or 0, given.future, elapsed)[1:]
                )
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
        given = Tables(table, inputs, self.preprocessor.layout)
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
        return given, self.core.encode(given.x)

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

    def spectrum(self) -> Spectrum:
        """The eigenvalues of K that the data support, with their shares and residuals.

        A nonlinear model is linearised at its main equilibrium.
        """
        operator = self._single().operator
        held_out, evidence = (
            None if part is None else part.cpu().numpy() for part in (self.held_out, self.evidence)
        )
        if self.method == "nonlinear":
            matrix = self._landscape().main_jacobian()
        else:
            matrix = operator.matrix().double().cpu().numpy()
        return Spectrum.of(matrix, self.dt, operator.continuous, held_out, evidence)

    def _landscape(self, inputs: Any = None) -> Landscape:
        return Landscape(self._single(), self.preprocessor, self.visited, self._states, inputs)

    def equilibria(self, inputs: Any = None) -> list[Equilibrium]:
        """Each equilibrium in the training data's range, the one nearest most of them first.

        `inputs` are held constant; by default at 0, or at their mean if 0 is far from it.
        """
        return self._landscape(inputs).equilibria()

    def backbone(self, mode: int = 0, channel: int | str = 0) -> Backbone:
        """Frequency and growth rate against amplitude, over the training data's range.

        Args:
            mode: Which of the oscillating modes, by rising frequency.
            channel: Whose amplitude: its name, or its place in the flattened state.
        """
        if self.core.operator.is_linear:
            raise LRANError(
                "This model is linear, so no frequency depends on amplitude: see spectrum(). "
                'For a backbone, fit with dynamics="normal_form".'
            )
        return backbone_of(self._landscape(), mode, channel)

    def equations(self) -> str:
        """The latent dynamics, to be printed."""
        return equations_of(self._single().operator, self.dt)

    def eigenfunctions(self, history: Any, *, inputs: Any = None) -> Any:
        """phi = z w for each unit eigenvector w of K, `(..., latent_dim)`, complex."""
        given, z = self._latent(history, inputs)
        vectors = torch.from_numpy(self.spectrum()._vectors).to(z.device)
        return given.result(z.to(vectors.dtype) @ vectors)

    def _regression(self) -> Tensor:
        self._single()
        if self.readout is None:
            raise LRANError("This model was never fitted to data, so it has no modes.")
        return self.readout

    def modes(self) -> np.ndarray:
        """Koopman modes `(latent_dim, *state)`, by regression: x ~ offset + sum_k phi_k mode_k.

        The offset is what `linear().decode` gives for z = 0.
        """
        readout = self._regression()[:-1]
        modes = self.spectrum()._dual() @ readout.cpu().numpy()
        real, imaginary = (
            self._states(torch.tensor(part).to(readout), offset=False).cpu().numpy()
            for part in (modes.real, modes.imag)
        )
        return real + 1j * imaginary

    def linear(self) -> "KoopmanModel":
        """The same model, rebuilding the state from Koopman modes instead of its decoder."""
        core, readout, decoder = self.core, self._regression(), LinearDecoder(bias=True)
        with torch.random.fork_rng(devices=[]):
            decoder.build(core.sizes)
        decoder.to(readout).assign(readout[:-1], readout[-1])
        parts = Core(core.encoder, core.operator, decoder, core.sizes)
        model = KoopmanModel(self.method, self.preprocessor, parts).to(readout.device)
        model._take_findings(self)
        model.reencode_every, model.reencodes = None, False
        return model

    def _take_findings(self, other: "KoopmanModel") -> None:
        """What was measured and chosen on the other model's data."""
        for name in (
            *FINDINGS,
            "settings",
            "reencode_every",
            "reencodes",
            "hankel_singular_values",
        ):
            setattr(self, name, getattr(other, name))

    def subspace(self, indices: int | Sequence[int]) -> InvariantSubspace:
        """The invariant manifold of these eigenvalues; for one pair, a nonlinear normal mode."""
        return InvariantSubspace(self.spectrum(), indices, self.eigenfunctions, self.decode)

    def state_space(self) -> StateSpace:
        """The latent matrices of one step, in the column convention of control design."""
        if not self.core.operator.is_linear:
            raise LRANError("This model is nonlinear. See equilibria() for its linearisations.")
        return state_space_of(self._single().operator, self.preprocessor)

    def save(self, path: str | Path) -> None:
        """Write a file that `lran.load` opens without the data."""
        write(pack(self), path)

    def __repr__(self) -> str:
        return (
            f"KoopmanModel({self.method}, state_shape={self.state_shape}, "
            f"latent_dim={self.latent_dim}, delays={self.delays}, dt={self.dt}"
            + f", parameters={self.parameter_names}" * bool(self.parameter_names)
            + ")"
        )
