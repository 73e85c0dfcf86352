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


class RelativeError:
    """value = sum(weights |forecast - truth|^2 / (|truth|^2 + floor)), outside autograd."""

    def __init__(self, forecast: Tensor, truth: Tensor, weights: Tensor, floor: Tensor) -> None:
        self.miss, self.truth = forecast - truth, truth
        miss_norm = torch.linalg.vector_norm(self.miss, 2, -1, True)
        truth_norm = torch.linalg.vector_norm(truth, 2, -1, True)
        self.size = torch.addcmul(floor, truth_norm, truth_norm)
        self.weights = weights / self.size
        self.terms = miss_norm.square_().mul_(self.weights)

    def value(self) -> Tensor:
        return self.terms.sum()

    def by_forecast(self, factor: Tensor | float) -> Tensor:
        """The gradient of factor * value."""
        return self.miss * (self.weights * (2 * factor))

    def by_truth(self, factor: Tensor | float, by_forecast: Tensor) -> Tensor:
        return torch.addcmul(by_forecast, self.truth, self.terms * (2 * factor) / self.size).neg_()


class _RelativeError(torch.autograd.Function):
    """As one node, with fewer passes."""

    @staticmethod
    def forward(
        ctx: Any, forecast: Tensor, truth: Tensor, weights: Tensor, floor: Tensor
    ) -> Tensor:
        ctx.error = RelativeError(forecast, truth, weights, floor)
        return ctx.error.value()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        by_forecast = ctx.error.by_forecast(grad)
        by_truth = ctx.error.by_truth(grad, by_forecast) if ctx.needs_input_grad[1] else None
        return by_forecast, by_truth, None, None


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
        self._key: object = None

    def calibrate(self, core: Core, sample: Batch) -> None:
        x = sample.x[0]
        sizes = _squared(x[:, : core.sizes.decoder_outputs]).mean(), _squared(core.encode(x)).mean()
        self.floors.copy_(self.epsilon * torch.stack(sizes))

    def _latent_share(self) -> float:
        return self.beta / (1 + self.beta)

    def _weights(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Weights `(time, batch or 1, 1)` that make each term a mean over time and windows."""
        x, times = batch.x, batch.elapsed
        key = (x.shape, x.dtype, x.device) if times is None else None
        if key is None or key != self._key:
            if times is None:
                times = torch.arange(len(x), dtype=x.dtype, device=x.device)[:, None]
            state, latent = self.delta**times, self.delta ** (times - times[1]).clamp(min=0)
            latent[0] = 0
            self._key = key
            self._kept = [(w / (w.sum(0) * x.shape[1]))[..., None] for w in (state, latent)]
        return self._kept[0], self._kept[1]

    def forward(self, core: Core, batch: Batch) -> dict[str, Tensor]:
        x, z = batch.x, core.encode(batch.x)
        path = core.follow(z[0], batch)
        if core.sizes.inputs:
            x = x[..., : core.sizes.decoder_outputs]
        (state_weights, latent_weights), (eps1, eps2) = self._weights(batch), self.floors.unbind()
        state = _RelativeError.apply(core.decode(path), x, state_weights, eps1)
        latent = _RelativeError.apply(path, z, latent_weights, eps2)
        terms = {"state": state, "latent": latent}
        terms["loss"] = torch.lerp(state, latent, self._latent_share())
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
