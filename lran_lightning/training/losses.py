"""Training objectives."""

from typing import Any

import torch
from torch import Tensor

from ..component import Component
from ..data.windows import Batch
from ..errors import LRANError
from ..model.core import Core


def _squared(rows: Tensor) -> Tensor:
    return (rows * rows).sum(-1)


class _WeightedError(torch.autograd.Function):
    """sum(weights * |forecast - truth|^2), in half as many passes over the states as autograd's."""

    @staticmethod
    def forward(ctx: Any, forecast: Tensor, truth: Tensor, weights: Tensor) -> Tensor:
        miss = forecast - truth
        ctx.save_for_backward(miss, weights)
        return (torch.linalg.vector_norm(miss, dim=-1).square_() * weights).sum()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        miss, weights = ctx.saved_tensors
        return miss * (2 * grad * weights)[..., None], None, None


class Loss(Component):
    """A mean over windows. `forward(core, batch)` gives named terms, the total as "loss"."""

    trains_operator = True

    def calibrate(self, core: Core, sample: Batch) -> None:
        """Take what scales are needed from a sample of the training data, before training."""


class LRANLoss(Loss):
    """J = (state + beta latent) / (1 + beta) + Omega, the paper's loss.

    state is the mean of |x^ - x|^2 / (|x|^2 + eps1) over the steps t >= 0 of a window, weighted by
    delta^t, and latent is the same for z over t >= 1.
    """

    floors: Tensor

    def __init__(
        self,
        delta: float = 1.0,
        beta: float = 1.0,
        epsilon: float = 0.01,
        operator_penalty: float = 0.0,
        weight_penalty: float = 0.0,
    ) -> None:
        """
        Args:
            delta: Decay of the weights for each step, in (0, 1].
            beta: Weight of the latent term.
            epsilon: eps1 and eps2, as shares of the mean |x|^2 and |z|^2 before training.
            operator_penalty: Adds this times |K|^2 to Omega.
            weight_penalty: Adds this times the networks' squared weights to Omega.
        """
        super().__init__()
        if not 0 < delta <= 1 or min(beta, operator_penalty, weight_penalty) < 0 or epsilon <= 0:
            raise LRANError(
                f"The loss has delta {delta}, beta {beta} and epsilon {epsilon}. delta must lie in "
                "(0, 1], epsilon must be positive, and beta and the penalties not negative."
            )
        self.delta, self.beta, self.epsilon = delta, beta, epsilon
        self.operator_penalty, self.weight_penalty = operator_penalty, weight_penalty
        self.register_buffer("floors", torch.full((2,), epsilon))
        self._regular: tuple[Tensor, Tensor] | None = None

    def calibrate(self, core: Core, sample: Batch) -> None:
        x = sample.x[0]
        sizes = _squared(x[:, : core.sizes.decoder_outputs]).mean(), _squared(core.encode(x)).mean()
        self.floors.copy_(self.epsilon * torch.stack(sizes))

    def _weights(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Weights of the two terms, each summing to one over time."""
        x, kept = batch.x, self._regular
        if batch.elapsed is None and kept and (len(kept[0]), kept[0].dtype) == (len(x), x.dtype):
            return kept[0].to(x.device), kept[1].to(x.device)
        times = batch.elapsed
        if times is None:
            times = torch.arange(len(x), dtype=x.dtype, device=x.device)[:, None]
        state, latent = self.delta**times, self.delta ** (times[1:] - times[1])
        self._regular = weights = state / state.sum(0), latent / latent.sum(0)
        if batch.elapsed is not None:
            self._regular = None
        return weights

    def forward(self, core: Core, batch: Batch) -> dict[str, Tensor]:
        x, count = batch.x[..., : core.sizes.decoder_outputs], batch.x.shape[1]
        start, later = core.encode(batch.x).split([1, len(x) - 1])
        path = core.follow(start[0], batch)
        (state_weights, latent_weights), (eps1, eps2) = self._weights(batch), self.floors
        sizes = torch.linalg.vector_norm(x, dim=-1).square_().add_(eps1).mul_(count)
        state = _WeightedError.apply(core.decode(path), x, state_weights / sizes)
        relative = _squared(path[1:] - later) / (_squared(later) + eps2)
        latent = (relative * (latent_weights / count)).sum()
        terms = {"state": state, "latent": latent}
        terms["loss"] = torch.lerp(state, latent, self.beta / (1 + self.beta))
        if self.operator_penalty or self.weight_penalty:
            networks = [*core.encoder.parameters(), *core.decoder.parameters()]
            weights = sum(p.square().sum() for p in networks if p.ndim > 1)
            operator = core.operator.matrix().square().sum()
            terms["penalty"] = self.operator_penalty * operator + self.weight_penalty * weights
            terms["loss"] = terms["loss"] + terms["penalty"]
        return terms


class DictionaryLoss(Loss):
    """J = mean |Psi(y) - Psi(x) K|^2, for EDMD with dictionary learning.

    Only the dictionary follows the gradient; the EDMDReinit callback solves for K.
    """

    trains_operator = False

    def forward(self, core: Core, batch: Batch) -> dict[str, Tensor]:
        z = core.encode(batch.x)
        return {"loss": _squared(core.follow(z[0], batch)[1:] - z[1:]).mean()}
