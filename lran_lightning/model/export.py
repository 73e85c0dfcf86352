"""A forecast as an ONNX graph, with the preprocessing inside."""

import contextlib
import copy
import io
import logging
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor, nn

from ..atomic import atomic_path
from ..data.preprocessor import embed
from ..errors import LRANError, at_least
from ..networks.dictionaries import FunctionDictionary, FunctionKernel
from ..operators.base import Operator
from ..operators.recurrence import Transition
from .koopman import KoopmanModel

TRAINED = "lran", "normal_form", "nonlinear"


class _Constant(Operator):
    """An operator's matrices of one step, so that no exponential or solve enters the graph."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.register_buffer("fixed", operator.fixed)
        for name, matrix in operator.transition()._asdict().items():
            vars(self).pop(name, None)
            self.register_buffer(name, None if matrix is None else matrix.detach().clone())

    def transition(self) -> Transition:
        return Transition(*(getattr(self, name) for name in Transition._fields))


class _Forecast(nn.Module):
    def __init__(self, model: KoopmanModel, steps: int, reencode_every: int | None) -> None:
        super().__init__()
        self.preprocessor, self.core = model.preprocessor, copy.deepcopy(model.core)
        if self.core.operator.is_linear:
            self.core.operator = _Constant(self.core.operator)
        if model.method in TRAINED:  # onnxruntime has few activations in float64.
            self.core.encoder.float()
            self.core.decoder.float()
        self.core.settle()
        self.steps, self.reencode_every = steps, reencode_every

    def forward(self, history: Tensor, inputs: Tensor | None = None) -> Tensor:
        preprocessor, sizes = self.preprocessor, self.core.sizes
        features = preprocessor(history.double().flatten(2).transpose(0, 1))
        past = future = None
        if inputs is not None:
            scaled = preprocessor.scale_inputs(inputs.transpose(0, 1))
            past, future = scaled[: sizes.delays - 1], scaled[sizes.delays - 1 :]
        x = embed(features, past, sizes.delays)[0]
        path = self.core.forecast(x, self.steps, future, self.reencode_every)
        values = preprocessor.inverse(path[..., -sizes.features :].transpose(0, 1))
        return values.unflatten(2, history.shape[2:]).to(history.dtype)


def _check(model: KoopmanModel, float64: bool) -> None:
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise LRANError("Export needs two more packages: pip install onnx onnxscript")
    if any(isinstance(part, FunctionDictionary | FunctionKernel) for part in model.modules()):
        raise LRANError("A NumPy function cannot be exported. Subclass Dictionary or Kernel.")
    offset, scale = model.preprocessor.offset, model.preprocessor.scale
    if not float64 and offset is not None and scale is not None:
        ratio = float((offset / scale).abs().max())
        if ratio > 1e4:
            raise LRANError(
                f"The data's offset is {ratio:.0e} times their spread, which float32 cannot "
                "resolve. Add --float64."
            )


def export_onnx(
    model: KoopmanModel,
    path: str | Path,
    steps: int,
    reencode_every: int | Literal["auto"] | None = None,
    float64: bool = False,
) -> str:
    """Write the graph, and return its inputs and output in words."""
    model._single()
    every = model._interval(reencode_every)
    at_least(1, steps=steps, reencode_every=every)
    _check(model, float64)
    layout, dtype = model.preprocessor.layout, torch.float64 if float64 else torch.float32
    state = (*model.state_shape, 2) if layout.is_complex else model.state_shape
    shapes = {"history": (model.delays, *state)}
    if layout.inputs:
        shapes["inputs"] = (model.delays - 1 + steps, layout.inputs)
    examples = tuple(torch.zeros(3, *shape, dtype=dtype) for shape in shapes.values())
    batch = torch.export.Dim("batch")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        try:
            program = torch.onnx.export(
                _Forecast(model, steps, every).eval(),
                examples,
                input_names=list(shapes),
                output_names=["forecast"],
                dynamic_shapes=[{0: batch} for _ in shapes],
                dynamo=True,
                verbose=False,
            )
        except RuntimeError as error:  # The exporter's errors, and those of onnxscript.
            cause = str(error.__cause__ or error).strip().splitlines()[0]
            raise LRANError(
                f"A component of this model cannot be exported: {cause}\n"
                "If it is one of ours, upgrade torch and onnxscript."
            ) from error
    assert program is not None
    with atomic_path(path) as scratch:
        program.save(scratch, external_data=False)
    shapes["forecast"] = (steps, *state)
    return ", ".join(f"{name} (batch, {', '.join(map(str, s))})" for name, s in shapes.items())
