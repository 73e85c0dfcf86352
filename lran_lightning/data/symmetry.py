"""Symmetries of a system, used to augment training windows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..component import Component
from ..errors import LRANError
from .preprocessor import Preprocessor


class Symmetry(Component):
    """A group of maps that take trajectories to trajectories.

    `draw` holds one number in [0, 1) for each window, and selects the group's element.
    """

    def states(self, states: Tensor, draw: Tensor) -> Tensor:
        """Transform `(time, batch, *state)`, in the user's units."""
        raise NotImplementedError

    def inputs(self, inputs: Tensor, draw: Tensor) -> Tensor:
        """Transform `(time, batch, inputs)`. They are left alone unless this is overridden."""
        return inputs


def _axis(states: Tensor, axis: int) -> int:
    axes = states.ndim - 2
    if not -axes <= axis < axes:
        raise LRANError(
            f"A symmetry acts on axis {axis}, but states have shape {tuple(states.shape[2:])}."
        )
    return 2 + axis % axes


class Shift(Symmetry):
    """u(x) -> u(x + s) by whole grid points, along a periodic `axis` of the state."""

    def __init__(self, axis: int = -1) -> None:
        super().__init__()
        self.axis = axis

    def states(self, states: Tensor, draw: Tensor) -> Tensor:
        axis = _axis(states, self.axis)
        points = states.shape[axis]
        index = (torch.arange(points) + (draw[:, None] * points).long()) % points
        shape = [1] * states.ndim
        shape[1], shape[axis] = index.shape
        return states.gather(axis, index.view(shape).expand(states.shape))


class Reflection(Symmetry):
    """u(x) -> sign * u(-x), on half of the windows.

    Args:
        axis: The state's axis to reverse; None changes signs only.
        sign: One factor, or one for each entry of the state's first axis.
        input_sign: One factor for the control inputs, or one for each.
    """

    def __init__(
        self,
        axis: int | None = -1,
        sign: float | list[float] = 1.0,
        input_sign: float | list[float] = 1.0,
    ) -> None:
        super().__init__()
        self.axis, self.sign, self.input_sign = axis, sign, input_sign

    @staticmethod
    def _mirror(plain: Tensor, image: Tensor, sign: float | list[float], draw: Tensor) -> Tensor:
        signs = plain.new_tensor(sign).view(-1, *[1] * (plain.ndim - 3))
        if len(signs) not in (1, plain.shape[2]):
            raise LRANError(f"Expected 1 or {plain.shape[2]} signs, received {len(signs)}.")
        return torch.where((draw < 0.5).view(-1, *[1] * (plain.ndim - 2)), image * signs, plain)

    def states(self, states: Tensor, draw: Tensor) -> Tensor:
        image = states if self.axis is None else states.flip(_axis(states, self.axis))
        return self._mirror(states, image, self.sign, draw)

    def inputs(self, inputs: Tensor, draw: Tensor) -> Tensor:
        return self._mirror(inputs, inputs, self.input_sign, draw)


def transform(
    features: Tensor,
    inputs: Tensor | None,
    symmetries: Sequence[Symmetry],
    draws: Tensor,
    preprocessor: Preprocessor,
) -> tuple[Tensor, Tensor | None]:
    """Apply symmetries, which speak of the user's states, to preprocessed windows."""
    dtype = features.dtype
    states = preprocessor.states(preprocessor.inverse(features))
    inputs = None if inputs is None else preprocessor.unscale_inputs(inputs)
    for symmetry, draw in zip(symmetries, draws, strict=True):
        states = symmetry.states(states, draw)
        inputs = None if inputs is None else symmetry.inputs(inputs, draw)
    features = preprocessor(preprocessor.values(states)).to(dtype)
    return features, None if inputs is None else preprocessor.scale_inputs(inputs).to(dtype)
