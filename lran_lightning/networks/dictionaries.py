"""Fixed observables and kernels. They act on preprocessed, delay-embedded snapshots."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..component import Component
from ..errors import LRANError, at_least, check_memory


class Dictionary(Component):
    """Observables Psi: `forward` maps `(rows, n)` to `(rows, N)`."""

    def size(self, width: int) -> int:
        """N, for snapshots of `width` values."""
        return self(torch.ones(1, width, dtype=torch.float64)).shape[1]


class Kernel(Component):
    """k(x, y): `forward` maps `(m, n)` and `(p, n)` to `(m, p)`."""


def _call(function: Callable[..., Any], *tensors: Tensor) -> Tensor:
    """Call a user's function of NumPy arrays."""
    result = np.asarray(function(*(tensor.detach().cpu().numpy() for tensor in tensors)))
    if result.ndim != 2 or len(result) != len(tensors[0]) or result.dtype.kind == "c":
        raise LRANError(
            f"Expected your function to return a real matrix of {len(tensors[0])} rows, "
            f"received {result.dtype} of shape {result.shape}."
        )
    return torch.tensor(result).to(tensors[0])


class Polynomials(Dictionary):
    """All monomials of degree 1 to `degree`, lowest first, then the constant if asked for."""

    def __init__(self, degree: int = 2, constant: bool = True) -> None:
        super().__init__()
        at_least(1, degree=degree)
        self.degree, self.constant = degree, constant

    def size(self, width: int) -> int:
        return comb(width + self.degree, self.degree) - (not self.constant)

    def forward(self, x: Tensor) -> Tensor:
        check_memory("The monomials", self.size(x.shape[1]), "Lower the degree.", 2**16)
        parts = [x]
        for degree in range(2, self.degree + 1):
            factors = list(combinations_with_replacement(range(x.shape[1]), degree))
            parts.append(x[:, torch.tensor(factors, device=x.device)].prod(-1))
        return torch.cat([*parts, torch.ones_like(x[:, :1])] if self.constant else parts, 1)


class GaussianKernel(Kernel):
    """k(x, y) = exp(-|x - y|^2 / (2 width^2))."""

    def __init__(self, width: float = 1.0) -> None:
        super().__init__()
        if not width > 0:
            raise LRANError(f"The kernel's width is {width}. Give a positive number.")
        self.width = width

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        centre = y.mean(0)  # Keeps the expanded square from cancelling.
        x, y = (x - centre) / self.width, (y - centre) / self.width
        exponent = torch.addmm(y.square().sum(1) / -2, x, y.T)
        # The floor keeps results from being subnormal, which would slow all that follows.
        return exponent.sub_(x.square().sum(1, keepdim=True) / 2).clamp_(min=-80).exp_()


class PolynomialKernel(Kernel):
    """k(x, y) = (offset + x . y)^degree."""

    def __init__(self, degree: int = 2, offset: float = 1.0) -> None:
        super().__init__()
        at_least(1, degree=degree)
        self.degree, self.offset = degree, offset

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.offset + x @ y.T) ** self.degree


class KernelSections(Dictionary):
    """Psi_j(x) = k(x, centres_j)."""

    centres: Tensor

    def __init__(self, kernel: Kernel, centres: Any) -> None:
        super().__init__()
        self.kernel = kernel
        centres = torch.as_tensor(centres, dtype=torch.float64)
        self.register_buffer("centres", centres, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        if self.centres.ndim != 2 or self.centres.shape[1] != x.shape[1]:
            raise LRANError(
                f"Expected centres of shape (count, {x.shape[1]}), "
                f"received {tuple(self.centres.shape)}."
            )
        return self.kernel(x, self.centres.to(x.dtype))


class RadialFunctions(KernelSections):
    """The state, Gaussians of this `width` around `centres` `(count, n)`, and a constant."""

    def __init__(self, centres: Any, width: float = 1.0) -> None:
        super().__init__(GaussianKernel(width), centres)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([x, super().forward(x), torch.ones_like(x[:, :1])], 1)


class FunctionDictionary(Dictionary):
    """A user's NumPy function from `(rows, n)` to `(rows, N)`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return _call(self.function, x)


class FunctionKernel(Kernel):
    """A user's NumPy function from `(m, n)` and `(p, n)` to `(m, p)`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        values = _call(self.function, x, y)
        if values.shape[1] != len(y):
            raise LRANError(
                f"Expected your kernel to return shape {len(x), len(y)}, "
                f"received {tuple(values.shape)}."
            )
        return values


def _function(given: Any, example: str) -> Callable[..., Any]:
    if not callable(given) or isinstance(given, type | Component):
        raise LRANError(f"Expected a function or an object like {example}, received {given!r}.")
    return given


def as_dictionary(given: Dictionary | Callable[..., Any]) -> Dictionary:
    if isinstance(given, Dictionary):
        return given
    return FunctionDictionary(_function(given, "lran.Polynomials(2)"))


def as_kernel(given: Kernel | Callable[..., Any]) -> Kernel:
    if isinstance(given, Kernel):
        return given
    return FunctionKernel(_function(given, "lran.GaussianKernel(1.0)"))
