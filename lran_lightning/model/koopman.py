"""The fitted model that every method returns."""

import builtins
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import LRANError
from ..networks.dense import LinearDecoder
from ..operators.equations import equations_of
from . import family
from .backbone import Backbone, backbone_of
from .bifurcations import Diagram, diagram_of
from .core import Core
from .doubting import Doubting
from .equilibria import Equilibrium, Landscape
from .history import to_tensor
from .linear_system import LinearSystem, linear_system_of
from .packing import FINDINGS, pack, write
from .spectrum import Spectrum
from .state_space import StateSpace, state_space_of
from .subspace import InvariantSubspace

METHOD_NAMES = {
    "lran": "LRAN",
    "dmd": "DMD",
    "edmd": "EDMD",
    "kdmd": "KDMD",
    "subspace": "subspace model",
    "normal_form": "normal form",
    "nonlinear": "nonlinear model",
}


class KoopmanModel(Doubting):
    """x_t = decode(z_t), where an operator advances z_0 = encode(x_0), in the user's units.

    `history` is `(time, *state)` or `(batch, time, *state)`; its last `delays` snapshots are
    used, or all by a stochastic model. `inputs` start with the history. NumPy in gives NumPy out,
    and tensors give tensors.

    Attributes:
        method: "lran", "normal_form", "nonlinear", "dmd", "edmd", "kdmd" or "subspace".
        settings: What the method used, given or chosen, and its notes on the data.
        metrics: What `lran.fit` measured, as in `metrics.json`; it is not saved with the model.
        reencode_every: The interval that did best on validation data; None for no re-encoding.
        reencodes: Whether `predict` does so unasked, as when that won a comparison.
        hankel_singular_values: Those of a balanced model; otherwise None.
    """

    def at(self, value: Any) -> "KoopmanModel":
        """The ordinary model at these parameters: a number, one for each, or a dict by name."""
        return family.member(self, family.checked(self, value))

    def _central(self) -> "KoopmanModel":
        """Itself, or a family's member at the middle of its range."""
        return family.member(self, family.middle(self)) if self.parameter_names else self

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

    def spectrum(self) -> Spectrum:
        """The eigenvalues of K that the data support, with their shares and residuals.

        A nonlinear model is linearised at its main equilibrium.
        """
        held_out, evidence, doubt = (
            None if part is None else part.cpu().numpy()
            for part in (self.held_out, self.evidence, self.doubt)
        )
        continuous = self.core.operator.continuous
        return Spectrum.of(self._matrix(), self.dt, continuous, held_out, evidence, doubt)

    def _matrix(self) -> np.ndarray:
        if self.method == "nonlinear":
            return self._landscape().main_jacobian()
        return self._single().operator.matrix().double().cpu().numpy().copy()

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
        model.reencode_every, model.reencodes, model.bands = None, False, None
        return model

    def _take_findings(self, other: "KoopmanModel") -> None:
        """What was measured and chosen on the other model's data."""
        for name in (
            *FINDINGS,
            "bands",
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
            raise LRANError("This model is nonlinear. See linearise() for its matrices at a state.")
        return state_space_of(self._single().operator, self.preprocessor)

    @torch.no_grad()
    def linearise(self, state: Any = None, inputs: Any = None) -> LinearSystem:
        """A, B, C and D about a point, for `scipy.signal` and python-control.

        Args:
            state: An Equilibrium, or a snapshot that has held for the whole history. By default
                the main equilibrium.
            inputs: Held constant, as in `equilibria`.
        """
        if isinstance(state, Equilibrium):
            landscape = self._landscape(state.inputs if inputs is None else inputs)
            return linear_system_of(
                landscape, torch.from_numpy(state._latent[None]).to(landscape.visited)
            )
        landscape = self._landscape(inputs)
        if state is None:
            return linear_system_of(landscape, landscape.main_point())
        snapshot, held = to_tensor(state, "state"), landscape.held(self.delays)
        if snapshot.numel() != np.prod(self.state_shape):
            raise LRANError(
                f"Expected a state of shape {self.state_shape}, received {tuple(snapshot.shape)}."
            )
        history = snapshot.reshape(self.state_shape).expand(self.delays, *self.state_shape)
        held = None if held is None else self.preprocessor.unscale_inputs(held)
        return linear_system_of(landscape, self._latent(history, held)[1])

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
