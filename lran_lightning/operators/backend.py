"""Long recurrences of tiny rows, where the cost of a call is all that counts."""

import torch
from torch import Tensor


def prefers_numpy(z: Tensor) -> bool:
    """Whether nothing traces or differentiates this CPU tensor. NumPy's calls cost a fifth."""
    return z.is_cpu and not (torch.is_grad_enabled() or torch.compiler.is_compiling())
