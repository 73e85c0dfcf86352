"""National Instruments' TDMS files."""

from typing import Any

import numpy as np

from ...errors import LRANError
from ..names import some
from ..reader import Reader, optional
from ..source import Source
from ..tables.table import Table
from ..tables.waveforms import Waveform, waveform_table
from .refused import no_series


class TDMS(Reader):
    """The scaled channels of one group, which `--data.sheet` chooses."""

    suffixes = (".tdms",)

    def can_open(self, source: Source) -> bool:
        return source.head.startswith(b"TDSm")

    def open(self, source: Source) -> Table:
        with source.path.open("rb") as raw, optional("nptdms", "tdms").TdmsFile.open(raw) as file:
            if file.file_status.incomplete_final_segment:
                source.notes.append("The file is cut short; its whole samples are read.")
            groups = {g.name: [c for c in g.channels() if len(c)] for g in file.groups()}
            names = [name for name in source.sheets(list(groups)) if groups[name]]
            names = [name for name in names if max(map(len, groups[name])) > 1] or names
            if not names:
                raise LRANError("No channel holds samples. Check --data.sheet and the export.")
            if len(names) > 1:
                raise LRANError(
                    f"Several groups hold samples: {some(names)}. Choose one with --data.sheet."
                )
            table = waveform_table([_waveform(channel) for channel in groups[names[0]]], source)
        table.sheet = names[0]
        return table


def _waveform(channel: Any) -> Waveform:
    values, stated = np.asarray(channel[:]), channel.properties
    step, times = stated.get("wf_increment"), None
    # LabVIEW gives plain arrays a step of 1 and no start, which says nothing about time.
    dated = stated.get("wf_start_time", np.datetime64("1904")) > np.datetime64("1905")
    if step and (step != 1 or dated or "wf_xunit_string" in stated):
        times = stated.get("wf_start_offset", 0) + step * np.arange(len(values), dtype=float)
    if stated.get("wf_xunit_string") == "Hz":
        raise no_series("a spectrum")
    unit = "UTC" if values.dtype.kind == "M" else str(stated.get("unit_string", ""))
    values = values.astype(object) if values.dtype.kind == "U" else values
    return Waveform(channel.name, unit, values, times, stated.get("wf_xunit_string") or "s")
