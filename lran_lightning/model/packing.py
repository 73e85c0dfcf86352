"""Writing a model file: plain data that `torch.load(weights_only=True)` accepts."""

import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from ..atomic import atomic_path
from ..component import describe
from ..data.preprocessor import Preprocessor
from ..networks.dense import Decoder, Encoder
from ..operators.base import Operator
from .dependence import Dependence
from .noise import Noise

FORMAT_VERSION = 2
KEY = "lran_model"
KINDS = {"encoder": Encoder, "operator": Operator, "decoder": Decoder}
FINDINGS = "readout", "held_out", "evidence", "visited", "doubt", "ranges"
EXTRAS = {"dependence": Dependence, "noise": Noise}  # Parts that most models lack.


def parts_of(core: Any) -> dict[str, Any]:
    return {name: part for name in KINDS | EXTRAS if (part := getattr(core, name)) is not None}


def pack_preprocessor(preprocessor: Preprocessor) -> dict[str, Any]:
    return {
        "layout": describe(asdict(preprocessor.layout)),
        "preprocessor": {k: v.cpu() for k, v in preprocessor.state_dict().items()},
    }


def pack(model: Any) -> dict[str, Any]:
    """The content of a KoopmanModel's file."""
    core, hankel = model.core, model.hankel_singular_values
    parts = parts_of(core)
    content = {
        "format_version": FORMAT_VERSION,
        "method": model.method,
        "latent_dim": int(model.latent_dim),
        **pack_preprocessor(model.preprocessor),
        "parts": {name: describe(part) for name, part in parts.items()},
        "weights": {
            name: {key: value.cpu() for key, value in part.state_dict().items()}
            for name, part in parts.items()
        },
        **{name: None if (t := getattr(model, name)) is None else t.cpu() for name in FINDINGS},
        "bands": None if model.bands is None else vars(model.bands),
        "reencodes": model.reencodes,
        "reencode_every": model.reencode_every,
        "hankel_singular_values": describe(hankel),
        "settings": describe(model.settings),
    }
    return {KEY: content}


def write(content: dict[str, Any], path: str | Path) -> None:
    """Save atomically."""
    buffer = io.BytesIO()  # torch.save would report a full disk as an obscure RuntimeError.
    torch.save(content, buffer)
    with atomic_path(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())
