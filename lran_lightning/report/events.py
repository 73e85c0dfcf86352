"""Reading curves from, and writing pictures to, TensorBoard's event files."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary

LENGTH = struct.Struct("<Q4x")


def _events(path: Path) -> Iterator[Any]:
    # TensorBoard's own reader takes seconds: it checksums every picture in pure Python.
    content, start = path.read_bytes(), 0
    while start + LENGTH.size < len(content):
        (length,) = LENGTH.unpack_from(content, start)
        start += LENGTH.size
        try:
            yield Event.FromString(content[start : start + length])
        except DecodeError:  # A run that was killed leaves half a record.
            return
        start += length + 4


def read_curves(folder: Path, prefix: str) -> dict[str, dict[int, float]]:
    """Value by step of each scalar under `prefix`. A resumed run overrides the steps it repeats."""
    curves: dict[str, dict[int, float]] = defaultdict(dict)
    for path in sorted(folder.glob("events.out.tfevents.*")):
        for event in _events(path):
            for value in event.summary.value:
                if value.tag.startswith(prefix) and value.HasField("simple_value"):
                    curves[value.tag.removeprefix(prefix)][event.step] = value.simple_value
    return {name: dict(sorted(curve.items())) for name, curve in curves.items()}


def add_png(board: Any, tag: str, png: bytes, step: int) -> None:
    """Like a SummaryWriter's `add_figure`, for a figure that is already drawn."""
    width, height = struct.unpack_from(">II", png, 16)
    image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
    board._get_file_writer().add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]), step)
