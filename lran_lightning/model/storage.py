"""The model file: plain data that `torch.load(weights_only=True)` accepts."""

import io
import zipfile
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..atomic import atomic_path
from ..component import describe, rebuild
from ..data.preprocessor import Layout, Preprocessor
from ..errors import LRANError, check_version
from ..networks.dense import Decoder, Encoder
from ..operators.linear import Operator
from ..sizes import Sizes
from .core import Core
from .koopman import KoopmanModel

FORMAT_VERSION = 1
KEY = "lran_model"
KINDS = {"encoder": Encoder, "operator": Operator, "decoder": Decoder}


def pack(model: KoopmanModel) -> dict[str, Any]:
    """The content of a model file."""
    core, hankel = model.core, model.hankel_singular_values
    parts = {name: getattr(core, name) for name in KINDS}
    content = {
        "format_version": FORMAT_VERSION,
        "method": model.method,
        "latent_dim": int(model.latent_dim),
        "layout": describe(asdict(model.preprocessor.layout)),
        "preprocessor": {k: v.cpu() for k, v in model.preprocessor.state_dict().items()},
        "parts": {name: describe(part) for name, part in parts.items()},
        "weights": {
            name: {key: value.cpu() for key, value in part.state_dict().items()}
            for name, part in parts.items()
        },
        "readout": None if model.readout is None else model.readout.cpu(),
        "held_out": None if model.held_out is None else model.held_out.cpu(),
        "evidence": None if model.evidence is None else model.evidence.cpu(),
        "reencode_every": model.reencode_every,
        "hankel_singular_values": describe(hankel),
        "settings": describe(model.settings),
    }
    return {KEY: content}


def _unpack(content: dict[str, Any], allow: Collection[str]) -> KoopmanModel:
    layout = Layout(**content["layout"])
    layout.state_shape = tuple(layout.state_shape)
    preprocessor = Preprocessor(layout, content["preprocessor"])
    parts: list[Any] = [rebuild(content["parts"][name], KINDS[name], allow) for name in KINDS]
    with torch.random.fork_rng(devices=[]):
        core = Core(parts[0], parts[1], parts[2], Sizes.of(preprocessor, content["latent_dim"]))
        core.build()
    for name, part in zip(KINDS, parts, strict=True):
        part.load_state_dict(content["weights"][name], assign=True)
    model = KoopmanModel(content["method"], preprocessor, core)
    model.readout, model.held_out = content["readout"], content["held_out"]
    model.evidence = content.get("evidence")
    model.reencode_every, model.settings = content["reencode_every"], content["settings"]
    if content["hankel_singular_values"] is not None:
        model.hankel_singular_values = np.array(content["hankel_singular_values"])
    return model


def write(content: dict[str, Any], path: str | Path) -> None:
    """Save atomically."""
    buffer = io.BytesIO()  # torch.save would report a full disk as an obscure RuntimeError.
    torch.save(content, buffer)
    with atomic_path(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def read(path: Path) -> dict[str, Any]:
    """Open one of our files without running any code from it."""
    if not path.is_file():
        raise LRANError(f"{path} does not exist. Give a run folder or a model file.")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load skips the checksums.
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        raise LRANError(
            f"{path} is truncated, damaged or not an lran-lightning model. "
            "Copy it again, or give a run folder."
        ) from None
    if not isinstance(content, dict) or not isinstance(content.get(KEY), dict):
        raise LRANError(f"{path} is a PyTorch file, but not an lran-lightning model.")
    check_version(path, content[KEY].get("format_version"), FORMAT_VERSION)
    return content


def save(model: KoopmanModel, path: str | Path) -> None:
    write(pack(model), path)


def load(path: str | Path, *, allow: Collection[str] = ()) -> KoopmanModel:
    """Open a run folder's best model, or any model file, on the CPU.

    Args:
        path: A run folder, or a file such as its `kdmd.ckpt`.
        allow: Modules that may be imported for the user's own components and functions.
    """
    path = Path(path).expanduser()
    path = path / "model.ckpt" if path.is_dir() else path
    content = read(path)[KEY]
    try:
        return _unpack(content, [allow] if isinstance(allow, str) else allow)
    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
        raise LRANError(
            f"{path} does not fit the classes that it names ({' '.join(str(error).split())}). "
            "If they are your own, restore the versions that it was trained with."
        ) from None
