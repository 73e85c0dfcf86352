"""An operator's dynamics as text."""

from collections import Counter
from collections.abc import Iterable, Sequence

import torch

from ..errors import LRANError
from .base import Operator
from .nonlinear import NonlinearOperator
from .normal_form import NormalFormOperator


def _monomial(factors: Iterable[int], names: Sequence[str], times: int = 1) -> str:
    powers = (
        (names[k], n * (times if "|" in names[k] else 1)) for k, n in Counter(factors).items()
    )
    return " ".join(name if power == 1 else f"{name}^{power}" for name, power in powers)


def _sum(terms: Iterable[tuple[complex, str]]) -> str:
    def number(value: complex) -> str:
        return f"({value.real:.4g}{value.imag:+.4g}i)" if value.imag else f"{value.real:.4g}"

    text = " + ".join(f"{number(value)} {name}".strip() for value, name in terms if value)
    return text.replace("+ -", "- ") or "0"


def _normal_form(operator: NormalFormOperator, dt: float | None) -> list[str]:
    modes, pairs, step = operator.modes, operator.pairs, dt or 1.0
    names = [f"z{k + 1}" if k < pairs else f"w{k - pairs + 1}" for k in range(modes)]
    sizes = [f"|{name}|" if k < pairs else name for k, name in enumerate(names)]
    monomials = ["", *(_monomial(m, sizes, 1 + operator.even) for m in operator.monomials)]
    field = operator.field()
    table = torch.cat([field.linear[None], field.h]) / step
    rates, lines = torch.complex(*table.chunk(2, 1)).T.tolist(), []
    factors = [*names, *(f"conj({name})" for name in names)]
    couplings = operator.coupling.T.tolist() if operator.terms else []
    for mode, name in enumerate(names):
        lines.append(f"d{name}/dt = {name} [{_sum(zip(rates[mode], monomials, strict=True))}]")
        forcing = [
            (complex(re, im * (mode < pairs)) / step, _monomial(product, factors))
            for (target, product), (re, im) in zip(operator.terms, couplings, strict=True)
            if target == mode
        ]
        lines[-1] += f" + {_sum(forcing)}".replace("+ -", "- ") * bool(forcing)
    note = "Amplitudes are about 1 at the edge of the training data."
    return [*lines, note + " t counts steps." * (not dt)]


def _stepwise(operator: Operator) -> list[str]:
    K, B, drift, N = operator.transition()
    drift = operator.drift if B is None else drift
    inputs = [f"u{k + 1}" for k in range(0 if B is None else len(B))]
    names = [*(f"z{k + 1}" for k in range(len(K))), *inputs]
    rows, labels, rest = [K, *([] if B is None else [B])], list(names), [""] * len(K)
    notes = ["A prime marks the next step.", *["Inputs are centred and scaled."] * bool(inputs)]
    if drift is not None:
        rows, labels = [*rows, drift[None]], [*labels, ""]
    if N is not None:
        rows, labels = (
            [*rows, *N],
            [*labels, *(f"{u} {z}" for u in inputs for z in names[: len(K)])],
        )
    if isinstance(operator, NonlinearOperator) and operator.degree > 1:
        products, reach = operator.f.monomials.factors, operator.f.reach
        scales = torch.stack([reach[list(product)].prod() for product in products])
        rows.append(operator.f.polynomial / scales[:, None])
        labels += [_monomial(product, names[len(operator.fixed) :]) for product in products]
    if isinstance(operator, NonlinearOperator) and operator.width:
        rest = [
            f" + f{k + 1}({', '.join(names[len(operator.fixed) :][: len(operator.f.reach)])})"
            for k in range(len(K))
        ]
        notes.append(f"f is a layer of {operator.width} tanh units.")
    lines = [
        f"{name}' = {_sum(zip(column, labels, strict=True))}{more}"
        for name, column, more in zip(names, torch.cat(rows).T.tolist(), rest, strict=False)
    ]
    notes += [f"The inputs act {operator.lags} steps late."] * any(operator.lags)
    return [*lines, " ".join(notes)]


@torch.no_grad()
def equations_of(operator: Operator, dt: float | None) -> str:
    if isinstance(operator, NormalFormOperator):
        return "\n".join(_normal_form(operator, dt))
    if not (operator.is_linear or isinstance(operator, NonlinearOperator)):
        raise LRANError(f"The equations of a {type(operator).__name__} are in its own step().")
    return "\n".join(_stepwise(operator))
