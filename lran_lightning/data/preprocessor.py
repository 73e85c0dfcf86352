"""The fitted map between the user's states and a model's features."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .checks.sweep import rescaled, restored

# The fields of a layout that decide the features.
SHAPING = (
    *("state_shape", "is_complex", "inputs", "dt", "subsample", "smoothed"),
    *("parameter_range", "parameter_powers"),
)


@dataclass
class Layout:
    """What the data look like to their owner.

    Attributes:
        state_shape: Shape of one snapshot.
        is_complex: Whether states are complex.
        inputs: Number of control inputs.
        delays: Snapshots of history that the model needs.
        dt: Time between the model's snapshots; None if unknown.
        subsample: Rows of the original record in one step.
        smoothed: Whether the rows were filtered before they were subsampled.
        channel_names: Names along the state's first axis.
        input_names: Names of the inputs.
        time_unit: Unit of `dt`.
        channel_units: Units along the state's first axis; "" where one is unknown.
        input_units: Units of the inputs, likewise.
        coordinates: For each axis of the state, in order, its name and its values (or None).
        field_name: Name of the one quantity that the state holds, if it has no channel names.
        time_column: The column or coordinate that the user named as the times.
        stamp_step: Step of the training tables' index, which a given `dt` may overrule.
        file_options: How the training file was read, as hints for reading others.
        parameter_names: Names of the records' parameters, if they have any.
        parameter_range: The lowest and the highest value of each in the training data.
        has_gaps: Whether the records may hold missing samples.
        jitter: If uneven records were put on an even step, what jittered: "samples" or "stamps".
        had_spikes: Whether spikes were removed from the records, as they then are from a history.
        input_relations: What the training inputs always obeyed: the fields of each `Relation`.
        parameter_powers: The scale of each parameter: 1 for itself, 0 for its logarithm and -1
            for its reciprocal. None if all are 1.
    """

    state_shape: tuple[int, ...]
    is_complex: bool = False
    inputs: int = 0
    delays: int = 1
    dt: float | None = None
    subsample: int = 1
    channel_names: list[str] | None = None
    input_names: list[str] | None = None
    time_unit: str | None = None
    file_options: dict[str, Any] = field(default_factory=dict)
    channel_units: list[str] | None = None
    input_units: list[str] | None = None
    coordinates: dict[str, list[Any] | None] | None = None
    field_name: str | None = None
    time_column: str | None = None
    stamp_step: float | None = None
    smoothed: bool = False
    parameter_names: list[str] | None = None
    parameter_range: list[list[float]] | None = None
    has_gaps: bool = False
    jitter: str | None = None
    had_spikes: bool = False
    input_relations: list[dict[str, Any]] | None = None
    parameter_powers: list[int] | None = None

    def _rescaled(self, values: Any) -> np.ndarray:
        columns = np.moveaxis(np.asarray(values, dtype=np.float64), -1, 0)
        powers = self.parameter_powers or [1] * len(columns)
        return np.stack([rescaled(*pair) for pair in zip(columns, powers, strict=True)], -1)

    def scale_parameters(self, values: Any) -> np.ndarray:
        """To run from -1 to 1 over the training data."""
        low, high = self._rescaled(self.parameter_range)
        return (2 * self._rescaled(values) - low - high) / (high - low)

    def unscale_parameters(self, scaled: Any) -> np.ndarray:
        low, high = self._rescaled(self.parameter_range)
        values = (np.asarray(scaled) * (high - low) + low + high) / 2
        signs = np.sign(np.array(self.parameter_range)[0])
        for k, power in enumerate(self.parameter_powers or ()):
            values[..., k] = restored(values[..., k], power, signs[k])
        return values

    @property
    def values(self) -> int:
        """Real numbers in one snapshot."""
        return prod(self.state_shape) * (2 if self.is_complex else 1)


class Preprocessor(nn.Module):
    """features = ((values[keep] - offset) / scale) @ basis, in float64.

    `values` are a snapshot's real numbers in one row. A step whose tensor is None is skipped.
    """

    TENSORS = ("keep", "offset", "scale", "basis", "input_offset", "input_scale")
    keep: Tensor | None
    offset: Tensor | None
    scale: Tensor | None
    basis: Tensor | None
    input_offset: Tensor | None
    input_scale: Tensor | None

    def __init__(self, layout: Layout, tensors: dict[str, Tensor] | None = None) -> None:
        super().__init__()
        self.layout = layout
        for name in self.TENSORS:
            self.register_buffer(name, (tensors or {}).get(name))

    def matches(self, other: "Preprocessor") -> bool:
        """Whether both give the same features, whatever their delays."""
        own, others = self.state_dict(), other.state_dict()
        return (
            all(getattr(self.layout, name) == getattr(other.layout, name) for name in SHAPING)
            and own.keys() == others.keys()
            and all(torch.equal(own[name].cpu(), others[name].cpu()) for name in own)
        )

    @property
    def features(self) -> int:
        if self.basis is not None:
            return self.basis.shape[1]
        return self.layout.values if self.keep is None else len(self.keep)

    def values(self, states: Tensor) -> Tensor:
        """`(..., *state)` to `(..., values)`."""
        axes = len(self.layout.state_shape)
        if self.layout.is_complex:
            return torch.view_as_real(states.to(torch.complex128).resolve_conj()).flatten(-axes - 1)
        return states.double().flatten(-axes)

    def states(self, values: Tensor) -> Tensor:
        """`(..., values)` to `(..., *state)`."""
        if self.layout.is_complex:
            values = values[..., 0::2] + 1j * values[..., 1::2]
        shape = self.layout.state_shape
        return values if len(shape) == 1 else values.unflatten(-1, shape)

    def scaled(self, values: Tensor) -> Tensor:
        """The steps before the projection."""
        if self.keep is not None:
            values = values.index_select(-1, self.keep)
        if self.offset is not None:
            values = values - self.offset
        return values if self.scale is None else values / self.scale

    def forward(self, values: Tensor) -> Tensor:
        scaled = self.scaled(values)
        return scaled if self.basis is None else scaled @ self.basis

    def inverse(self, features: Tensor, offset: bool = True) -> Tensor:
        """Features to values, NaN where the data never had any. Directions take no offset."""
        values = features.double()
        if self.basis is not None:
            values = values @ self.basis.T
        if self.scale is not None:
            values = values * self.scale
        if self.offset is not None and offset:
            values = values + self.offset
        if self.keep is not None:
            source = self.keep.new_full((self.layout.values,), len(self.keep))
            source[self.keep] = torch.arange(len(self.keep), device=source.device)
            padded = torch.cat([values, torch.full_like(values[..., :1], torch.nan)], -1)
            values = padded.index_select(-1, source)
        return values

    def channel(self, features: Tensor, place: int) -> np.ndarray:
        """The real part of one value of each state, without the rest of a large field."""

        def read(rows: Tensor, offset: bool = True) -> Tensor:
            states = (
                self.states(self.inverse(part, offset))
                for part in rows.split(max(1, 2**22 // self.layout.values))
            )
            return torch.cat([torch.real(s.reshape(len(s), -1)[:, place]).clone() for s in states])

        rows = features.double().reshape(-1, self.features)
        if self.basis is None:
            return read(rows).reshape(features.shape[:-1]).cpu().numpy()
        eye = torch.eye(self.features).to(rows)
        return (features.double() @ read(eye, False) + read(0 * eye[:1])).cpu().numpy()

    def scale_inputs(self, inputs: Tensor) -> Tensor:
        if self.input_offset is None or self.input_scale is None:
            return inputs.double()
        return (inputs.double() - self.input_offset) / self.input_scale

    def unscale_inputs(self, inputs: Tensor) -> Tensor:
        if self.input_offset is None or self.input_scale is None:
            return inputs
        return inputs * self.input_scale + self.input_offset


def embed(features: Tensor, inputs: Tensor | None, delays: int) -> Tensor:
    """Stack `delays` snapshots, oldest first, then the `delays - 1` inputs between them.

    Time is the first axis, and shortens by `delays - 1`.
    """
    if delays == 1:
        return features
    steps = features.shape[0] - delays + 1
    parts = [features[lag : lag + steps] for lag in range(delays)]
    if inputs is not None:
        parts += [inputs[lag : lag + steps] for lag in range(delays - 1)]
    return torch.cat(parts, -1)
