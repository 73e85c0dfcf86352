"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbases of Shampoo's preconditioner."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..errors import LRANError, at_least

# The names in checkpoints of format version 1.
RENAMED = {"frequency": "precondition_frequency", "most": "max_precondition_dim"}


class _Stack:
    """The matrices of one shape, stacked so that each operation serves them all."""

    def __init__(self, flats: dict[str, Tensor], start: int, shape: tuple[int, ...], most: int):
        count, rows, columns = shape
        part = slice(start, start + count * rows * columns)
        self.views = {name: flat[part].view(shape) for name, flat in flats.items()}
        like = flats["work"]
        self.sides = {
            axis: (like.new_zeros(count, size, size), torch.eye(size).to(like).repeat(count, 1, 1))
            for axis, size in ((1, rows), (2, columns))
            if 1 < size <= most
        }
        self._grad = {1: self.views["grad"], 2: self.views["grad"].mT}
        left, right = (self.sides[axis][1] if axis in self.sides else None for axis in (1, 2))
        self._forward = (None if left is None else left.mT, right)
        self._back = (left, None if right is None else right.mT)

    def rotate(self, source: str, target: str, back: bool = False) -> None:
        (left, right), value = self._back if back else self._forward, self.views[source]
        if left is not None:
            value = torch.bmm(left, value)
        if right is None:
            self.views[target].copy_(value)
        else:
            torch.bmm(value if left is not None else value.clone(), right, out=self.views[target])

    def accumulate(self, beta: float) -> None:
        for axis, (covariance, _) in self.sides.items():
            covariance.baddbmm_(self._grad[axis], self._grad[3 - axis], beta=beta, alpha=1 - beta)

    def refresh(self, first: bool) -> None:
        """Follow the eigenbases by one power iteration, and carry Adam's moments along."""
        self.rotate("exp_avg", "work", back=True)
        squares = self.views["exp_avg_sq"]
        for axis, (covariance, basis) in self.sides.items():
            if first:
                basis.copy_(torch.linalg.eigh(covariance.double())[1].flip(-1))
                continue
            image = covariance @ basis
            order = (basis * image).sum(1).argsort(dim=1, descending=True, stable=True)
            squares.copy_(squares.take_along_dim(order.unsqueeze(3 - axis), axis))
            basis.copy_(torch.linalg.qr(image.take_along_dim(order[:, None], 2))[0])
        self.rotate("work", "exp_avg")


class _Packed:
    """One parameter group in flat buffers, of which the optimizer's state holds views."""

    def __init__(self, params: list[Tensor], state: dict[Tensor, Any], most: int) -> None:
        by_shape = defaultdict(list)
        for p in params:
            by_shape[(len(p), p.numel() // len(p)) if p.ndim > 1 else ()].append(p)
        vectors = by_shape.pop((), [])
        self.params = [*vectors, *(p for same in by_shape.values() for p in same)]
        sizes = [p.numel() for p in self.params]
        names = ("grad", "work", "exp_avg", "exp_avg_sq")
        self.flats = {name: params[0].new_zeros(sum(sizes)) for name in names}
        views = {
            name: [v.view_as(p) for v, p in zip(flat.split(sizes), self.params, strict=True)]
            for name, flat in self.flats.items()
        }
        self.updates = views["work"]
        held = {p: {n: views[n][i] for n in names[2:]} for i, p in enumerate(self.params)}
        self.stacks, start = [], sum(sizes[: len(vectors)])
        for shape, same in by_shape.items():
            self.stacks.append(stack := _Stack(self.flats, start, (len(same), *shape), most))
            start += stack.views["work"].numel()
            for axis, (covariance, basis) in stack.sides.items():
                for i, p in enumerate(same):
                    held[p] |= {f"covariance{axis}": covariance[i], f"basis{axis}": basis[i]}
        for p, tensors in held.items():
            for name, value in state.get(p, {}).items():
                tensors[name].copy_(value)
            state[p] = tensors


class SOAP(torch.optim.Optimizer):
    """The usual SOAP, arranged for small networks: its cost is per shape, not per tensor.

    Vectors get plain Adam. A convolution's filters count as one matrix, a row for each filter.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-2,
        betas: tuple[float, float] = (0.95, 0.99),
        weight_decay: float = 0.2,
        precondition_frequency: int = 20,
        max_precondition_dim: int = 256,
        eps: float = 1e-8,
    ) -> None:
        """
        Args:
            lr: Peak learning rate.
            betas: Decay of the first moment, and of the second moments and covariances.
            weight_decay: Decoupled weight decay.
            precondition_frequency: Steps between updates of the eigenbases.
            max_precondition_dim: Longer sides of a matrix are not rotated.
            eps: Added to Adam's denominator.
        """
        at_least(1, precondition_frequency=precondition_frequency)
        if min(lr, weight_decay, *betas) < 0 or max(betas) >= 1:
            raise LRANError(
                f"SOAP has lr {lr}, weight_decay {weight_decay} and betas {betas}. None may be "
                "negative, and the betas must be below 1."
            )
        defaults = {"lr": lr, "betas": betas, "weight_decay": weight_decay, "eps": eps, "step": 0}
        defaults["precondition_frequency"] = precondition_frequency
        defaults["max_precondition_dim"] = max_precondition_dim
        super().__init__(params, defaults)
        self._packed: list[_Packed] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            group.update({new: group.pop(old) for old, new in RENAMED.items() if old in group})
        self._packed = []

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = self.param_groups
        # A parameter whose state was removed starts afresh.
        if not self._packed or len(self.state) != sum(len(group["params"]) for group in groups):
            self._packed = [
                _Packed(g["params"], self.state, g["max_precondition_dim"]) for g in groups
            ]
        for group, packed in zip(groups, self._packed, strict=True):
            self._update(group, packed)
        return loss

    def _update(self, group: dict[str, Any], packed: _Packed) -> None:
        group["step"] += 1
        step, (beta1, beta2) = group["step"], group["betas"]
        grad, work, mean, square = packed.flats.values()
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in packed.params]
        torch.cat([g.reshape(-1) for g in grads], out=grad)
        if step > 1:  # The first gradient only sets the bases.
            work.copy_(grad)
            for stack in packed.stacks:
                stack.rotate("grad", "work")
            mean.lerp_(work, 1 - beta1)
            square.mul_(beta2).addcmul_(work, work, value=1 - beta2)
            torch.div(mean, square.sqrt().add_(group["eps"]), out=work)
            for stack in packed.stacks:
                stack.rotate("work", "work", back=True)
            rate = group["lr"] * (1 - beta2 ** (step - 1)) ** 0.5 / (1 - beta1 ** (step - 1))
            for parameter, update in zip(packed.params, packed.updates, strict=True):
                parameter.add_(update, alpha=-rate)
                if group["weight_decay"]:
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
        for stack in packed.stacks:
            stack.accumulate(beta2)
            if (step - 1) % group["precondition_frequency"] == 0:
                stack.refresh(first=step == 1)
