"""Reading curves from, and writing pictures to, TensorBoard's event files."""

import struct
from collections import defaultdict
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter

# Pictures get an event file of their own. TensorBoard's reader would take seconds to check them.
PICTURES = ".pictures"


def read_curves(folder: Path, prefix: str) -> dict[str, dict[int, float]]:
    """Value by step of each scalar under `prefix`. A resumed run overrides the steps it repeats."""
    curves: dict[str, dict[int, float]] = defaultdict(dict)
    for path in sorted(folder.glob("events.out.tfevents.*")):
        if path.suffix == PICTURES:
            continue
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                if value.tag.startswith(prefix) and value.HasField("simple_value"):
                    curves[value.tag.removeprefix(prefix)][event.step] = value.simple_value
    return {name: dict(sorted(curve.items())) for name, curve in curves.items()}


def write_pictures(folder: str, pictures: dict[str, bytes], step: int) -> None:
    """Show PNGs in TensorBoard, by tag. A SummaryWriter would encode each of them again."""
    writer = FileWriter(folder, filename_suffix=PICTURES)
    for tag, png in pictures.items():
        width, height = struct.unpack_from(">II", png, 16)  # From the PNG's header.
        image = Summary.Image(height=height, width=width, encoded_image_string=png)
        writer.add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]), step)
    writer.close()
