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
FUSED_ACTIVATIONS = ("elu", "silu")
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


class DensePass:
    """Layers applied outside autograd, with samples as columns, which suits narrow layers."""

    def __init__(self, elu: bool, parameters: Sequence[Tensor]) -> None:
        self.elu, self.weights, self.biases = elu, parameters[0::2], parameters[1::2]

    def forward(self, rows: Tensor) -> Tensor:
        hidden, slopes = [rows.t()], []
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            value = torch.addmm(bias.unsqueeze(1), weight, hidden[-1])
            if self.elu:
                hidden.append(torch._C._nn.elu_(value))
            else:
                gate = value.sigmoid()
                hidden.append(value.mul_(gate))
                slopes.append(torch.addcmul(gate, gate, value, value=-1).add_(value))
        self.hidden, self.slopes = hidden, slopes
        weight, bias = self.weights[-1], self.biases[-1]
        if bias.shape[0] < NARROW:
            return torch.addmm(bias.unsqueeze(1), weight, hidden[-1]).t().contiguous()
        return torch.addmm(bias, hidden[-1].t(), weight.t())

    def backward(self, grad: Tensor, by_rows: bool) -> tuple[Tensor | None, list[Tensor]]:
        """The gradients by the rows, if wanted, and by the parameters."""
        grads: list[Tensor] = []
        grad = grad.t().contiguous() if grad.shape[1] < NARROW else grad.t()
        for layer in reversed(range(len(self.weights))):
            grads += grad.sum(1), nn.functional.linear(grad, self.hidden[layer])
            if layer:
                grad = torch.mm(self.weights[layer].t(), grad)
                if self.elu:  # Its slope is 1 + min(value, 0).
                    grad.addcmul_(grad, self.hidden[layer].clamp_max(0))
                else:
                    grad.mul_(self.slopes[layer - 1])
        return torch.mm(self.weights[0].t(), grad).t() if by_rows else None, grads[::-1]


class _Fused(torch.autograd.Function):
    """All layers as one node of the graph."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, elu: bool, *parameters: Tensor) -> Tensor:
        ctx.layers = DensePass(elu, parameters)
        return ctx.layers.forward(rows)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        by_rows, grads = ctx.layers.backward(grad, ctx.needs_input_grad[0])
        return by_rows, None, *grads


def fusable(rows: Tensor) -> bool:
    """Whether hand-written gradients pay here."""
    return rows.is_cpu and not (torch.is_autocast_enabled("cpu") or torch.compiler.is_compiling())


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

    def tensors(self) -> list[Any]:
        """Each layer's weight and bias; quicker than `parameters`."""
        return [p for layer in self._dense for p in layer._parameters.values()]

    def forward(self, rows: Tensor) -> Tensor:
        if self.training and self.activation in FUSED_ACTIVATIONS and fusable(rows):
            return _Fused.apply(rows, self.activation == "elu", *self.tensors())
        return super().forward(rows)
