"""The nonlinear steps that are worth trying on some data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import comb
from typing import Any

import numpy as np

from ...classical.subspace import Identification, dead_times
from ...component import changed
from ...data.defaults import has_feedback
from ...data.prepared import PreparedData
from ...data.records import main_period, usual_length
from ...networks.small import ProjectedEncoder, SnapshotDecoder
from ...operators.nonlinear import NonlinearOperator
from ...optim.gauss_newton import GaussNewton
from ..growing import GrowingWindows
from .plan import (
    DECODER_WEIGHTS,
    Constraints,
    Plan,
    highest_degree,
    histories_for,
    most_delays,
    shared_parts,
)


def _driven_windows(data: PreparedData, lags: list[int]) -> GrowingWindows:
    """From a few histories to ten times what a linear model of the data remembers."""
    matrix = Identification(data.train, lags).best(3).system(3).matrix
    memory = 1 / max(1 - np.abs(np.linalg.eigvals(matrix)).max(), 1e-6)
    first = max(2, min(4 * max(data.train.delays, 10), usual_length(data.train.series) // 8))
    return GrowingWindows(first, int(max(8 * first, 10 * memory)))


def _forms(
    data: PreparedData, constraints: Constraints, latent: int, **options: Any
) -> Iterator[tuple[str, dict]]:
    """A polynomial, where that is small enough, and a network."""
    features, inputs = data.train.series.features.shape[1], data.preprocessor.layout.inputs
    given = constraints.operator
    if getattr(given, "width", 1) == 0 or (
        given is None and comb(latent + inputs + 3, 3) * latent <= 250
    ):
        degree = 3 if inputs else max(3, highest_degree(latent, latent, 7, 100))
        decoder = SnapshotDecoder(highest_degree(latent, features, 3, DECODER_WEIGHTS))
        yield "a polynomial", {"operator": NonlinearOperator(degree, **options), "decoder": decoder}
        if given is not None:
            return
    # A network's units must grow steep for friction or a knee, which a strong prior would prevent.
    optimizer = partial(GaussNewton, weight_decay=min(1.0, 1000 / len(data.train.series.features)))
    # With many channels, only a polynomial decoder keeps a step cheap.
    curved = SnapshotDecoder(highest_degree(latent, features, 3, 10 * features))
    decoder = SnapshotDecoder(width=8) if features <= 12 else curved
    parts = {"operator": NonlinearOperator(**options), "decoder": decoder}
    yield "a network", parts | {"optimizer": optimizer}


def autonomous_models(data: PreparedData, constraints: Constraints) -> Iterator[Plan]:
    features = data.train.series.features.shape[1]
    for latent in [constraints.latent_dim] if constraints.latent_dim else (2, 3, 4, 6):
        delays = histories_for(data, constraints, latent)[0]
        if latent <= max(2, delays * features) or constraints.latent_dim:
            # A family's start is right at no value. Where a snapshot is the state, steps mend it.
            gentle = data.train.series.parameters is not None and delays == 1
            span = max(4, round(main_period(data.train.series) / 2)) if gentle else 1500
            shared = shared_parts(GrowingWindows(2 if gentle else None))
            for form, own in _forms(data, constraints, latent):
                parts = {"encoder": ProjectedEncoder(), **shared, **own}
                label = f"{latent} states and {form}"
                yield Plan("nonlinear", label, delays, latent, parts, span, effort=0.6)


def _variants(
    plan: Plan, data: PreparedData, constraints: Constraints, servo: bool
) -> Iterator[Plan]:
    """Changes to a driven plan that pay on some plants."""
    operator, features = plan.parts["operator"], data.train.series.features.shape[1]

    def varied(words: str, delays: int = plan.delays, **parts: Any) -> Plan:
        label = f"{plan.label}, {words}"
        return replace(plan, label=label, delays=delays, parts=plan.parts | parts, base=plan.label)

    lag = int(np.max(operator.dead_time))
    short = lag + (1 if features >= plan.latent_dim else 2 * plan.latent_dim + 2)
    if 1.5 * short < plan.delays and not constraints.delays:
        yield varied("short history", short)
    if constraints.operator is None:
        other = changed(operator, affine=not operator.affine)
        if other.affine:
            yield varied(
                "linear in its inputs and outputs", operator=other, decoder=SnapshotDecoder()
            )
        elif not servo:
            yield varied("nonlinear in its inputs", operator=other)
        if lag:
            yield varied("no dead time", operator=changed(operator, dead_time=0))
        if operator.width and len(data.train.series.features) > 10_000:
            yield varied("wide", operator=changed(operator, width=32))


def driven_models(data: PreparedData, constraints: Constraints) -> Iterator[Plan]:
    series, most = data.train.series, constraints.delays or most_delays(data, constraints)
    features, inputs = series.features.shape[1], data.preprocessor.layout.inputs
    lags = getattr(constraints.operator, "dead_time", None)
    if lags is None:
        lags = [lag * (lag > 2) for lag in dead_times(series, most - 4)]
    lags = [lags] * inputs if isinstance(lags, int) else list(lags)
    delays = constraints.delays or min(most, constraints.max_delays or max(lags) + 40)
    windows = _driven_windows(data.with_delays(delays), lags if max(lags) < delays else [])
    assert windows.last is not None
    options: dict[str, Any] = {"feedthrough": True, "dead_time": lags if any(lags) else 0}
    # Where nothing is forgotten within a record, the plant may hold an integrator.
    drifts = windows.last > 5 * usual_length(series) > 500 and constraints.operator is None
    # Under feedback the inputs follow the state, so f could mistake one for the other.
    servo = drifts and has_feedback(series)
    for latent in (
        [constraints.latent_dim]
        if constraints.latent_dim
        else (2, 3, 4, 6, 8)[: 3 if drifts else 5]
    ):
        if latent > max(2, delays * (features + inputs) - inputs) and not constraints.latent_dim:
            break
        for fixed in ([[1.0]] * drifts + [[]])[: 2 if latent == 2 and not servo else 1]:
            for form, own in _forms(
                data, constraints, latent, **options, fixed_discrete=fixed, affine=bool(fixed)
            ):
                # An integrator is mostly a position, driven by forces and read as it is.
                own |= {"decoder": SnapshotDecoder()} if fixed else {}
                label = f"{latent} states{', an integrator' * bool(fixed)} and {form}"
                encoder = (
                    ProjectedEncoder(10, width=8)
                    if len(series.features) > 5000
                    else ProjectedEncoder()
                )
                parts = {"encoder": encoder, **shared_parts(windows), **own}
                yield (
                    plan := Plan("nonlinear", label, delays, latent, parts, min(windows.last, 4000))
                )
                yield from _variants(plan, data, constraints, servo)
