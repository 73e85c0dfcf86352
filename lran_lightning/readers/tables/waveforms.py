"""Channels that each bring their own clock, as instruments store them."""

from dataclasses import dataclass

import numpy as np

from ...errors import LRANError
from ..names import some
from ..options import listed
from ..source import Source
from .table import Table, table_of


@dataclass
class Waveform:
    """One channel. `times` is None if the file has none for it."""

    name: str
    unit: str
    values: np.ndarray
    times: np.ndarray | None
    time_unit: str = "s"


def waveform_table(waves: list[Waveform], source: Source, lines: np.ndarray | None = None) -> Table:
    """The channels as one table: all, or else those that the options name, if they share times."""
    if not _together(waves):
        options = source.options if source.options.columns else source.hints
        chosen = [*listed(options.columns), *listed(options.inputs), *listed(options.time)]
        named = [wave for wave in waves if wave.name in chosen]
        if not named or not _together(named):
            listing = some(f"{wave.name} ({len(wave.values)} samples)" for wave in waves)
            raise LRANError(
                f"The channels are not sampled at the same times: {listing}. "
                "Name some that are with --data.columns."
            )
        waves = named
    names, units = [wave.name for wave in waves], [wave.unit for wave in waves]
    lines = lines[: len(waves[0].values)] if lines is not None and waves else None
    table = table_of(names, [wave.values for wave in waves], source.notes, units, lines)
    clock = next((wave for wave in waves if wave.times is not None), None)
    return (
        table.add_time(clock.times, clock.time_unit) if clock and clock.times is not None else table
    )


def _together(waves: list[Waveform]) -> bool:
    clocks = [wave.times for wave in waves if wave.times is not None]
    if len({len(wave.values) for wave in waves}) > 1:
        return False
    # A multiplexer reads its channels a fraction of a step apart.
    step = np.ptp(clocks[0]) / len(clocks[0]) if clocks and len(clocks[0]) else 0
    return not any((np.abs(times - clocks[0]) > step).any() for times in clocks[1:])
