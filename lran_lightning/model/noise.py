"""The noise that drives a latent state, and the noise of its sensors."""

import torch
from torch import Tensor, nn

from ..component import Component
from ..sizes import Sizes

PACE = 4.0  # Of the logarithms, which have further to go than other weights.
FLOOR = 1e-5


class _Root(nn.Module):
    """S with covariance S^T S, learned as a change of its first value, whatever that one's size."""

    first: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("first", torch.eye(size))
        self.shear = nn.Parameter(torch.zeros(size, size))
        self.logarithms = nn.Parameter(torch.zeros(size, 1))

    def forward(self) -> Tensor:
        sheared = self.first + PACE * self.shear.tril(-1) @ self.first
        return (PACE * self.logarithms).exp() * sheared


class Noise(Component):
    """z_next = step(z, u) + w and x = decode(z) + v, with Gaussian w and v.

    w has any covariance. v is independent between the preprocessed channels.
    """

    def build(self, sizes: Sizes) -> None:
        self.process, self.start = _Root(sizes.latent), _Root(sizes.latent)
        self.logarithms = nn.Parameter(torch.zeros(sizes.features))

    def sensors(self) -> Tensor:
        """The standard deviations of v."""
        return (PACE * self.logarithms).exp() + FLOOR

    @torch.no_grad()
    def assign(self, misses: Tensor, sensors: Tensor) -> None:
        """Start from the `misses` `(rows, latent)` of one step, and from these deviations of v."""
        values, vectors = torch.linalg.eigh(misses.T @ misses / len(misses))
        root = (values.clamp(min=1e-4 * values[-1]) + FLOOR**2).sqrt()[:, None] * vectors.T
        self.process.first.copy_(0.7 * root.flip(0))
        self.start.first.copy_(1.5 * root.flip(0))
        self.logarithms.copy_(sensors.clamp(min=FLOOR).log() / PACE)
