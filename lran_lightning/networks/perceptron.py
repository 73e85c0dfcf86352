"""Stacks of dense layers."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Literal

from torch import nn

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
