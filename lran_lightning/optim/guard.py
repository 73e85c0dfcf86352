"""Gradient clipping that also keeps non-finite gradients away from the optimizer."""

import torch
from torch import Tensor
from torch.optim import Optimizer


def guard_gradients(optimizer: Optimizer, max_norm: float | None) -> Tensor:
    """Clip the gradient, or zero it if it is not finite, and return whether it was.

    This works on the device, so a step never waits for the host.
    """
    parameters = (p for group in optimizer.param_groups for p in group["params"])
    grads = [p.grad for p in parameters if p.grad is not None]
    if not grads:
        return torch.tensor(True)
    flat = torch.cat([grad.reshape(-1) for grad in grads])
    norm = torch.linalg.vector_norm(flat)
    finite = norm < torch.inf
    if norm.is_cpu and norm.item() < (max_norm or torch.inf):  # Here, looking at a value is free.
        return finite
    if max_norm:
        flat.mul_((max_norm / norm).clamp_(max=1))
    pieces = torch.where(finite, flat, 0).split([grad.numel() for grad in grads])
    for grad, piece in zip(grads, pieces, strict=True):
        grad.copy_(piece.view_as(grad))
    return finite
