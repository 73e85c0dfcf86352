"""Encoder, operator and decoder, acting on preprocessed windows."""

from itertools import chain

import torch
from torch import Tensor, nn

from ..data.windows import Batch
from ..errors import LRANError
from ..networks.dense import Decoder, Encoder
from ..operators.base import Operator
from ..precision import full_precision
from ..sizes import Sizes


def _precision(module: nn.Module) -> torch.dtype | None:
    return next((t.dtype for t in chain(module.parameters(), module.buffers())), None)


class Core(nn.Module):
    """x -> z -> z K^t -> x: what every method learns, and what training differentiates.

    Each part is fed in its own precision; `settle` must follow any change of that.
    """

    def __init__(self, encoder: Encoder, operator: Operator, decoder: Decoder, sizes: Sizes):
        super().__init__()
        for part, kind in (encoder, Encoder), (operator, Operator), (decoder, Decoder):
            if not isinstance(part, kind):
                raise LRANError(f"Expected a lran.{kind.__name__}, received {part!r}.")
        self.encoder, self.operator, self.decoder, self.sizes = encoder, operator, decoder, sizes

    def build(self) -> "Core":
        for part in self.encoder, self.operator, self.decoder:
            part.build(self.sizes)
        return self.settle()

    def settle(self) -> "Core":
        self.encoder_dtype = _precision(self.encoder) or torch.float64
        self.decoder_dtype = _precision(self.decoder) or self.encoder_dtype
        learned = [parameter.dtype for parameter in self.operator.parameters()]
        self.operator_dtype = learned[0] if learned else self.operator.fixed.dtype
        return self

    def encode(self, x: Tensor) -> Tensor:
        x = x.to(self.encoder_dtype)
        if x.ndim == 2:
            return self.encoder(x).to(self.operator_dtype)
        return self.encoder(x.flatten(0, -2)).to(self.operator_dtype).view(*x.shape[:-1], -1)

    def decode(self, z: Tensor) -> Tensor:
        return self.decoder(z.to(self.decoder_dtype).flatten(0, -2)).view(*z.shape[:-1], -1)

    def advance(
        self, z: Tensor, steps: int, inputs: Tensor | None = None, elapsed: Tensor | None = None
    ) -> Tensor:
        """The operator, outside mixed precision: its rounding errors compound."""
        inputs = None if inputs is None else inputs.to(z.dtype)
        elapsed = None if elapsed is None else elapsed.to(z.dtype)
        with full_precision(z):
            return self.operator(z, steps, inputs, elapsed)

    def follow(self, z: Tensor, batch: Batch) -> Tensor:
        """Advance z to the time of each snapshot in the batch."""
        if batch.elapsed is not None:
            return self.advance(z, batch.reach, batch.inputs, batch.elapsed)
        path = self.advance(z, (len(batch.x) - 1) * batch.stride, batch.inputs)
        return path if batch.stride == 1 else path[:: batch.stride]

    def forward(self, batch: Batch) -> Tensor:
        """Forecast each window from its first snapshot, which is reconstructed too."""
        return self.decode(self.follow(self.encode(batch.x[0]), batch))

    def forecast(
        self, x: Tensor, steps: int, inputs: Tensor | None, reencode_every: int | None
    ) -> Tensor:
        """The next `steps` embedded snapshots after x `(batch, encoder_inputs)`."""
        if reencode_every is None or reencode_every >= steps:
            return self.decode(self.advance(self.encode(x), steps, inputs)[1:])
        pieces, outputs = [], self.sizes.decoder_outputs
        for start in range(0, steps, reencode_every):
            count = min(reencode_every, steps - start)
            acting = None if inputs is None else inputs[start : start + count]
            pieces.append(self.forecast(x, count, acting, None))
            past, x = x[:, outputs:], pieces[-1][-1]
            if acting is not None and past.shape[1]:
                known = torch.cat([past, acting.transpose(0, 1).flatten(1).to(past.dtype)], 1)
                x = torch.cat([x.to(past.dtype), known[:, -past.shape[1] :]], 1)
        return torch.cat(pieces)
