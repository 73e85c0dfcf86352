"""The end of a labelled history: its last snapshots, its inputs and the times to come."""

import warnings
from typing import Any

import numpy as np

from ..data.arrays import input_table, is_labelled
from ..data.filling import between, nodes_of, on_grid
from ..data.labels import matched, matched_inputs
from ..data.preprocessor import Layout
from ..data.smoothing import last_snapshots, margin
from ..data.split import subsampled
from ..data.trajectories import Labels, Trajectory
from ..data.values import as_array, is_dated, seconds
from ..errors import LRANError

SLACK = 0.11  # Of a step: months differ by as much.


def _offsets(stamps: Any, origin: Any) -> np.ndarray:
    if is_dated(stamps) != is_dated([origin]):
        raise LRANError("The history and the inputs have different kinds of times. Use one.")
    return seconds(stamps, origin) if is_dated(stamps) else np.asarray(stamps, float) - origin


def _model_step(record: Trajectory, labels: Labels, layout: Layout) -> float | None:
    """One step of the model in the unit of the record's stamps, where that is known."""
    if record.times is None:
        return None
    if layout.stamp_step is not None:
        near = layout.dt and abs(layout.dt / layout.subsample / layout.stamp_step - 1) < SLACK
        return layout.dt if near else layout.stamp_step * layout.subsample
    if is_dated(labels.stamps):
        return layout.dt if layout.time_unit == "s" else None
    return layout.dt if labels.stamps.dtype.kind == "f" else None


class Recent:
    """The end of one labelled record, at the model's step and in its order of channels.

    Attributes:
        states: The last `delays` snapshots. The `whole` record's, for a filter, may have gaps.
        inputs: The inputs from the first of these on, if there are any.
        stamps: The table's index up to the present, if it has one.
        step: One step of the model, in the stamps' unit; None where they only count rows.
    """

    def __init__(
        self, record: Trajectory, inputs: Any, layout: Layout, whole: bool = False
    ) -> None:
        labels = record.labels or Labels()
        record, length = matched(record, layout, spare=True), len(record)
        if record.inputs is not None:  # Later rows without a state bring the future inputs.
            while length and np.isnan(record.states[length - 1 : length]).all():
                length -= 1
        if not length:
            raise LRANError("The history has no rows with a state. Give at least one.")
        self.stamps = None if labels.stamps is None else labels.stamps[:length]
        self.step, stride = _model_step(record, labels, layout), 1
        clock = labels.rows if record.times is None else record.times
        self._places = None
        if whole and clock is not None and length > 1:
            record, length = self._evened(record, clock, length, layout)
            if self._places is not None and inputs is not None:
                raise LRANError("The history's times are uneven. Give the inputs as its columns.")
            clock = clock if self._places is None else record.times
        if clock is not None and length > 1:
            steps = np.diff(clock[:length])
            own = float(np.median(steps[-max(layout.delays, 5) :]))
            if record.times is not None and not (steps > 0).all():
                raise LRANError("The history's times do not increase. Sort it by time.")
            ratio = (self.step or own) / (own or 1)
            stride = round(ratio) if ratio > 1.5 and abs(ratio / round(ratio) - 1) < 0.01 else 1
            used = steps[max(0, length - 1 - (layout.delays - 1) * stride) :]
            if (np.abs(used * stride - (self.step or own)) > SLACK * abs(self.step or own)).any():
                raise LRANError(
                    f"The model needs {layout.delays} snapshots {self.step or own:g} apart, but "
                    f"the history ends with steps from {used.min():g} to {used.max():g}. "
                    "Resample it."
                )
            self.step = self.step or (None if record.times is None else own)
        first = (
            length
            - 1
            - min((length if whole else layout.delays) - 1, (length - 1) // stride) * stride
        )
        self._rows = slice(first, length, stride)
        past = np.asarray(record.states[max(0, first - margin(stride)) : length])
        self.states = last_snapshots(
            past, stride, (length - 1 - first) // stride + 1, layout.smoothed
        )
        self.inputs = None if record.inputs is None else record.inputs[first:]
        if inputs is not None:
            stride = self._take(inputs, layout, first, length, stride, record.times is not None)
        if self.inputs is not None and stride > 1:
            self.inputs = subsampled(Trajectory(self.inputs, None, self.inputs), stride).inputs

    def _evened(
        self, record: Trajectory, clock: np.ndarray, length: int, layout: Layout
    ) -> tuple[Trajectory, int]:
        """On an even grid with gaps, if it is not at the model's step; and its rows of history."""
        steps, origin = np.diff(clock[:length]), clock[length - 1]
        own = steps.min() if record.times is None else np.median(steps)
        step = self.step / layout.subsample if self.step else float(own)
        if (steps <= 0).any() or (np.ptp(steps) <= SLACK * step and steps[0] < 1.5 * step):
            return record, length
        self._places = (clock[:length] - origin) / step / layout.subsample
        even = on_grid(Trajectory(record.states, clock * 1.0, record.inputs), step, origin)
        even.times = None if record.times is None else even.times
        return even, int(nodes_of(clock, step, origin)[length - 1]) + 1

    def _take(
        self, inputs: Any, layout: Layout, first: int, length: int, stride: int, timed: bool
    ) -> int:
        """Set the inputs from row `first` on, and return how many of their rows make a step."""
        if not (is_labelled(inputs) or isinstance(inputs, Trajectory)):
            self.inputs = np.atleast_1d(as_array(inputs, "inputs"))[first:]
            self.inputs = self.inputs[:, None] if self.inputs.ndim == 1 else self.inputs
            return stride
        values, labels = input_table(inputs, layout.input_names)
        values = matched_inputs(values, labels, layout, spare=True)
        if self.stamps is None or labels.stamps is None or not (timed and labels.indexed):
            if self.stamps is not None and labels.stamps is not None and not timed:
                # Row numbers that both share say where the history lies among the inputs.
                found = np.flatnonzero(labels.stamps == self.stamps[first])
                first = int(found[0]) if len(found) == 1 else first
            self.inputs = values[first:]
            return stride
        offsets = _offsets(labels.stamps, self.stamps[first])
        row = (self.step or float(np.median(np.diff(offsets, prepend=offsets[0] - 1)))) / stride
        values, offsets = values[offsets > -SLACK * row], offsets[offsets > -SLACK * row]
        start = round(offsets[0] / row) if len(offsets) else -1
        own = values[:0] if self.inputs is None else self.inputs[: length - first]
        if not 0 <= start <= len(own) or abs(offsets[0] - start * row) > SLACK * row * (start + 1):
            raise LRANError(
                f"The inputs have no row for {self.stamps[first]}. Each acts from its time until "
                "the next, so give them from there on."
            )
        uneven = np.flatnonzero(np.abs(np.diff(offsets) - row) > SLACK * row)
        values = values[: uneven[0] + 1] if len(uneven) else values
        self.inputs = np.concatenate([own[:start], values])
        return stride

    def past(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        """Values for the rows of `states`, at the table's own rows, and the index of those."""
        import pandas as pd

        if self._places is not None:
            return between(values, self._places + len(values) - 1), self.stamps
        return values, pd.RangeIndex(len(values)) if self.stamps is None else self.stamps[
            self._rows
        ]

    def future(self, steps: int, layout: Layout) -> Any:
        """The index of the next snapshots."""
        import pandas as pd

        stamps, ahead = self.stamps, np.arange(1, steps + 1)
        if stamps is None or isinstance(stamps[-1], str):
            return pd.Index(ahead * (layout.dt or 1), name="time")
        last = stamps[-1]
        if not is_dated(stamps):
            step = self.step or (last - stamps[-2] if len(stamps) > 1 else 1)
            whole = stamps.dtype.kind in "iu" and step == round(step)
            return pd.Index(last + ahead * (int(step) if whole else step), name=stamps.name)
        unit = getattr(stamps, "freq", None)
        if unit is None and isinstance(stamps, pd.DatetimeIndex) and len(stamps) > 2:
            # pandas is changing this from text to an offset, and either will do.
            with warnings.catch_warnings(action="ignore"):
                unit = stamps[-24:].inferred_freq
        if unit is not None and isinstance(stamps, pd.DatetimeIndex | pd.PeriodIndex):
            unit = pd.tseries.frequencies.to_offset(unit)  # Months and days vary in length.
            size = float(seconds([last + 12 * unit], last)[0]) / 12
            count = max(1, round((self.step or size) / size))
            if abs(count * size / (self.step or size) - 1) < 0.03:
                return pd.Index([last + int(k) * count * unit for k in ahead], name=stamps.name)
        if self.step is None:
            raise LRANError("The model's step in seconds is unknown. Give two rows of history.")
        spans = pd.to_timedelta(np.round(ahead * self.step * 1e9).astype(np.int64), unit="ns")
        if stamps.dtype == object:
            spans = spans.to_pytimedelta()
        return pd.Index([last + span for span in spans], name=stamps.name)
