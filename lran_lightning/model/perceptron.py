"""Stacks of dense layers, with a faster path for training small ones on the CPU."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..errors import LRANError, at_least, check_memory

Activation = Literal["elu", "silu", "gelu", "tanh", "relu"]
ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "elu": nn.ELU,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "tanh": nn.Tanh,
    "relu": nn.ReLU,
}
DENSE_WEIGHTS = 2**24
NARROW = 16


def check_dense(inputs: int, outputs: int) -> None:
    check_memory(
        f"A dense layer from {inputs:,} to {outputs:,} units",
        inputs * outputs,
        "Project on POD modes with pod_rank, or use convolutional networks.",
        DENSE_WEIGHTS,
    )


def activation_layer(name: str) -> nn.Module:
    if name not in ACTIVATIONS:
        raise LRANError(f"activation is {name!r}. Choose one of {', '.join(ACTIVATIONS)}.")
    return ACTIVATIONS[name]()


class _Fused(torch.autograd.Function):
    """All layers as one node of the graph, with samples as columns, which suits narrow layers."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, elu: bool, *parameters: Tensor) -> Tensor:
        hidden, slopes = [rows.t()], []
        for weight, bias in zip(parameters[0:-2:2], parameters[1:-2:2], strict=True):
            value = torch.addmm(bias.unsqueeze(1), weight, hidden[-1])
            if elu:
                hidden.append(torch._C._nn.elu_(value))
            else:
                gate = value.sigmoid()
                hidden.append(value.mul_(gate))
                slopes.append(torch.addcmul(gate, gate, value, value=-1).add_(value))
        ctx.hidden, ctx.slopes, ctx.weights = hidden, slopes, parameters[0::2]
        weight, bias = parameters[-2:]
        if len(bias) < NARROW:
            return torch.addmm(bias.unsqueeze(1), weight, hidden[-1]).t().contiguous()
        return torch.addmm(bias, hidden[-1].t(), weight.t())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads: list[Tensor] = []
        grad = grad.t().contiguous() if grad.shape[1] < NARROW else grad.t()
        for layer in reversed(range(len(ctx.weights))):
            grads += grad.sum(1), torch.mm(grad, ctx.hidden[layer].t())
            if layer:
                grad = torch.mm(ctx.weights[layer].t(), grad)
                if ctx.slopes:
                    grad.mul_(ctx.slopes[layer - 1])
                else:  # The ELU's slope is 1 + min(value, 0).
                    grad.addcmul_(grad, ctx.hidden[layer].clamp_max(0))
        first = torch.mm(ctx.weights[0].t(), grad).t() if ctx.needs_input_grad[0] else None
        return first, None, *reversed(grads)


class Perceptron(nn.Sequential):
    """Dense layers with Xavier weights and zero biases; the last one is linear."""

    def __init__(self, widths: Sequence[int], activation: str) -> None:
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise(widths):
            at_least(1, width=outputs)
            check_dense(inputs, outputs)
            layer = nn.Linear(inputs, outputs)
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
            layers += [layer, activation_layer(activation)]
        super().__init__(*layers[:-1])
        self.activation, self._dense = activation, layers[0::2]

    def forward(self, rows: Tensor) -> Tensor:
        fusable = self.training and self.activation in ("elu", "silu") and rows.is_cpu
        if not fusable or torch.is_autocast_enabled("cpu") or torch.compiler.is_compiling():
            return super().forward(rows)
        parameters = [p for layer in self._dense for p in layer._parameters.values()]
        return _Fused.apply(rows, self.activation == "elu", *parameters)
