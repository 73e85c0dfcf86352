"""The standard model's loss and gradient in one node of the graph.

Much of a small step is autograd's bookkeeping. Other models take the loss's own path.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.windows import Batch
from ..model.core import Core
from ..networks.composite import ShortcutDecoder, ShortcutEncoder
from ..networks.dense import MLPDecoder, MLPEncoder
from ..networks.perceptron import FUSED_ACTIVATIONS, DensePass, fusable
from ..operators.linear import Operator
from ..operators.recurrence import Transition, propagate
from .losses import Loss, LRANLoss, RelativeError

Terms = Callable[[Core, Batch], dict[str, Tensor]]


def _split(network: Any) -> tuple[Any, Any]:
    """The network proper, and the linear path beside it or None."""
    if type(network) in (ShortcutEncoder, ShortcutDecoder):
        return network.network, network.path
    return network, None


class _Sum:
    """A perceptron, plus the linear path beside it if there is one."""

    def __init__(self, network: Any) -> None:
        inner, path = _split(network)
        layers, elu = inner.layers.tensors(), inner.layers.activation == "elu"
        linear = [] if path is None else [path.layer.weight, path.layer.bias]
        self.parameters = layers + linear
        self.layers = DensePass(elu, layers)
        self.path = DensePass(elu, linear) if linear else None

    @staticmethod
    def covers(network: Any) -> bool:
        inner, _ = _split(network)
        return type(inner) in (MLPEncoder, MLPDecoder) and inner.activation in FUSED_ACTIVATIONS

    def forward(self, rows: Tensor) -> Tensor:
        total = self.layers.forward(rows)
        return total if self.path is None else total.add_(self.path.forward(rows))

    def backward(self, grad: Tensor, by_rows: bool) -> tuple[Any, list[Tensor]]:
        total, grads = self.layers.backward(grad, by_rows)
        if self.path is None:
            return total, grads
        part, more = self.path.backward(grad, by_rows)
        return None if total is None or part is None else total + part, grads + more


def _distinct(batch: Batch) -> tuple[Tensor, Tensor] | None:
    """Where each snapshot first occurs, and which of these each row is."""
    if batch.origin is None or batch.origin[0] is not batch.x or batch.x._version:
        return None  # A hook that changed the batch may have told equal snapshots apart.
    _, first, which = np.unique(batch.origin[1].ravel(), return_index=True, return_inverse=True)
    return torch.from_numpy(first), torch.from_numpy(which)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, loss: LRANLoss, batch: Batch, encoder: _Sum, decoder: _Sum, K: Tensor, *_: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        x, distinct = batch.x, _distinct(batch)
        steps, count, width = x.shape
        rows = x.reshape(-1, width)
        if distinct is None:
            z = encoder.forward(rows)
        else:
            z = encoder.forward(rows.index_select(0, distinct[0])).index_select(0, distinct[1])
        path = propagate(Transition(K), z[:count], steps - 1, None)
        decoded = decoder.forward(path.view(z.shape)).view(x.shape)
        (state_weights, latent_weights), (eps1, eps2) = loss._weights(batch), loss.floors.unbind()
        state = RelativeError(decoded, x, state_weights, eps1)
        latent = RelativeError(path, z.view(path.shape), latent_weights, eps2)
        share = loss._latent_share()
        ctx.kept = encoder, decoder, K, path, state, latent, share, distinct
        terms = state.value(), latent.value()
        ctx.mark_non_differentiable(*terms)
        ctx.set_materialize_grads(False)
        return torch.lerp(*terms, share), *terms

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        encoder, decoder, K, path, state, latent, share, distinct = ctx.kept
        factor, (_, count, d) = grad.item(), path.shape
        by_decoded = state.by_forecast(factor * (1 - share)).flatten(0, 1)
        through, decoder_grads = decoder.backward(by_decoded, True)
        by_path = latent.by_forecast(factor * share)
        by_z = latent.by_truth(factor * share, by_path).view(-1, d)
        adjoint, back = by_path.view(-1, d).add_(through), K.t()
        times = by_path.unbind()
        for earlier, later in zip(times[-2::-1], times[:0:-1], strict=True):
            earlier.addmm_(later, back)
        by_K = torch.mm(path.view(-1, d)[:-count].t(), adjoint[count:])
        by_z[:count].add_(times[0])
        if distinct is not None:
            by_z = by_z.new_zeros(distinct[0].shape[0], d).index_add_(0, distinct[1], by_z)
        return None, None, None, None, by_K, *encoder.backward(by_z, False)[1], *decoder_grads


def _terms(loss: LRANLoss, core: Core, batch: Batch) -> dict[str, Tensor]:
    plain = batch.elapsed is None and batch.stride == 1 and batch.x.dtype == core.encoder_dtype
    watched = any(part._forward_hooks or part._forward_pre_hooks for part in core.children())
    if loss.operator_penalty or loss.weight_penalty or watched or not (plain and fusable(batch.x)):
        return loss.forward(core, batch)
    encoder, decoder, K = _Sum(core.encoder), _Sum(core.decoder), core.operator.transition().K
    total, state, latent = _Step.apply(
        loss, batch, encoder, decoder, K, *encoder.parameters, *decoder.parameters
    )
    return {"state": state, "latent": latent, "loss": total}


def fused_terms(loss: Loss, core: Core) -> Terms:
    """`loss.forward`, by the faster path where this model and the batch allow it."""
    networks = _Sum.covers(core.encoder) and _Sum.covers(core.decoder)
    autonomous = type(core.operator).forward is Operator.forward and not core.sizes.inputs
    if type(loss) is LRANLoss and networks and autonomous:
        return partial(_terms, loss)
    return loss.forward
