"""Leaving mixed precision for the parts that cannot bear it."""

from contextlib import AbstractContextManager, nullcontext

import torch


def full_precision(tensor: torch.Tensor) -> AbstractContextManager:
    """Turn autocast off on this tensor's device; free when it is off already."""
    if (tensor.is_cpu or tensor.is_cuda) and torch.is_autocast_enabled(tensor.device.type):
        return torch.autocast(tensor.device.type, enabled=False)
    return nullcontext()
