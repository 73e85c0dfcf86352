"""A linear operator's matrices, as control design has them."""

from typing import NamedTuple

import numpy as np
import torch

from ..data.preprocessor import Preprocessor
from ..operators.base import Operator


class StateSpace(NamedTuple):
    """z_next = A z + B u + drift + sum_i u_i N[i] z, for columns z and u in the user's units."""

    A: np.ndarray
    B: np.ndarray
    drift: np.ndarray
    N: np.ndarray | None


def state_space_of(operator: Operator, preprocessor: Preprocessor) -> StateSpace:
    K, B, drift, N = (
        None if part is None else part.cpu().numpy() for part in operator.transition()
    )
    assert K is not None
    if B is None or drift is None:
        return StateSpace(K.T.copy(), np.zeros((len(K), 0)), np.zeros(len(K)), None)
    # Scaled inputs are (u - offset) / scale = at_zero + gain u.
    probe = torch.tensor([[0.0], [1.0]]).expand(2, len(B)).to(operator.fixed)
    at_zero, at_one = preprocessor.scale_inputs(probe).cpu().numpy()
    gain = at_one - at_zero
    if N is not None:
        K, N = K + np.tensordot(at_zero, N, 1), (N * gain[:, None, None]).transpose(0, 2, 1)
    return StateSpace(K.T.copy(), B.T * gain, drift + at_zero @ B, N)
