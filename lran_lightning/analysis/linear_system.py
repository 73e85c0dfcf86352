"""A model about one state, as the linear system that control design takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..errors import LRANError
from .equilibria import PhaseSpace


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """s_next = A s + B u + drift and y = C s + D u, for columns of changes about a point.

    u and y are the inputs and the flattened state, in the user's units. s is the latent state,
    followed by any inputs that wait out a dead time.

    Attributes:
        drift: 0 at an equilibrium.
        latent: The point, as `encode` gives it; `state` and `inputs` are the point's too.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    drift: np.ndarray
    dt: float | None
    latent: np.ndarray
    state: np.ndarray
    inputs: np.ndarray
    input_names: list[str]
    output_names: list[str]

    def to_scipy(self) -> Any:
        """A `scipy.signal.StateSpace` in discrete time."""
        from scipy.signal import StateSpace  # Slow to import, and seldom needed.

        return StateSpace(self.A, self.B, self.C, self.D, dt=self.dt or 1.0)

    def to_control(self) -> Any:
        """A `StateSpace` of python-control, with the channels' names."""
        try:
            import control
        except ImportError:
            raise LRANError("This needs python-control: pip install control") from None
        # Its names cannot hold a full stop.
        inputs, outputs = (
            [name.replace(".", "_") for name in names]
            for names in (self.input_names, self.output_names)
        )
        matrices = self.A, self.B, self.C, self.D
        return control.ss(*matrices, self.dt or True, inputs=inputs, outputs=outputs)


def jacobians(space: PhaseSpace, z: Tensor) -> tuple[np.ndarray, ...]:
    """A, B, C and D at the row z, from the user's inputs to the model's features."""
    core, (_, K, gain) = space.core, space.linearised(z)
    d, count = z.shape[1], core.sizes.inputs
    with torch.inference_mode(False), torch.enable_grad():
        seen = core.seen(z, space.held(1)).clone()
        C = (
            torch.autograd.functional.jacobian(
                lambda row: core.decode(row)[0, -core.sizes.features :], seen
            )[:, 0]
            .double()
            .cpu()
            .numpy()
        )
    through = core.operator.D
    A, D = K[0].T.cpu().numpy(), np.zeros((len(C), count))
    B = np.zeros((d, 0)) if gain is None else gain[0].T.cpu().numpy()
    D = D if through is None else C @ through.T.cpu().numpy()
    if (scale := space.preprocessor.input_scale) is not None:
        B, D = B / scale.cpu().numpy(), D / scale.cpu().numpy()
    for k, lag in enumerate(core.operator.lags):
        if lag:  # A chain of states, whose last acts as the input would have.
            A, C = scipy.linalg.block_diag(A, np.eye(lag, k=-1)), np.pad(C, ((0, 0), (0, lag)))
            A[:-lag, -1], C[:, -1], B = B[:, k], D[:, k], np.pad(B, ((0, lag), (0, 0)))
            B[:, k], D[:, k] = np.eye(len(A))[-lag], 0
    return A, B, C, D


def linear_system_of(space: PhaseSpace, z: Tensor) -> LinearSystem:
    preprocessor, layout = space.preprocessor, space.preprocessor.layout
    if layout.is_complex:
        raise LRANError("Control design takes real outputs. Fit on real and imaginary parts.")
    A, B, *outputs = jacobians(space, z)
    C, D = (
        preprocessor.inverse(torch.from_numpy(part.T).to(z.device), False)
        .nan_to_num()
        .T.cpu()
        .numpy()
        for part in outputs
    )
    drift = np.pad((space.linearised(z)[0] - z)[0].cpu().numpy(), (0, len(A) - z.shape[1]))
    u = space.u
    inputs = np.zeros(0) if u is None else preprocessor.unscale_inputs(u)[0].cpu().numpy()
    named = layout.channel_names if len(layout.state_shape) == 1 else None
    names = layout.input_names or [f"u{k}" for k in range(layout.inputs)]
    point = z[0].cpu().numpy(), space.states(z)[0], inputs
    return LinearSystem(
        A,
        B,
        C,
        D,
        drift,
        layout.dt,
        *point,
        list(names),
        list(named or (f"y{k}" for k in range(len(C)))),
    )
