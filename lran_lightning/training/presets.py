"""What `dynamics` names: the parts of each preset, and the sizes that are worth trying."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import comb
from typing import Any, Literal

import numpy as np

from ..classical.modal import modal
from ..classical.subspace import Identification, dead_times
from ..component import changed
from ..data.defaults import has_feedback
from ..data.prepared import PreparedData
from ..data.records import continues, main_period, usual_length
from ..errors import LRANError
from ..networks.small import ProjectedEncoder, SnapshotDecoder
from ..operators.nonlinear import NonlinearOperator
from ..operators.normal_form import NormalFormOperator
from ..optim.gauss_newton import GaussNewton
from ..optim.schedules import CosineSchedule
from .growing import GrowingWindows
from .losses import FreeRunLoss

Dynamics = Literal["linear", "normal_form", "nonlinear", "auto"]
# The Trainer's options for each preset that is not the linear one.
TRAINERS: dict[str, dict[str, Any]] = {
    name: {
        "max_steps": steps,
        "val_check_interval": 5,
        "log_every_n_steps": 1,
        "precision": "64-true",
    }
    for name, steps in {"normal_form": 50, "nonlinear": 150}.items()
}
MOST_DELAYS = 200
MOST_COLUMNS = 1024  # Of a delay-embedded snapshot.
DECODER_WEIGHTS = 450


@dataclass(eq=False)
class Plan:
    """A model to try.

    Attributes:
        base: The label of the plan that it varies. It is tried if that one does well.
        pilot_span: The longest windows of its first, short training.
    """

    dynamics: str
    label: str
    delays: int
    latent_dim: int
    parts: dict[str, Any]
    pilot_span: int | None = None
    base: str | None = None

    @property
    def steps(self) -> int:
        return TRAINERS[self.dynamics]["max_steps"]


@dataclass
class Wishes:
    """What the user has fixed; None where the choice is open."""

    delays: int | None = None
    max_delays: int | None = None
    latent_dim: int | None = None
    operator: Any = None


def most_delays(data: PreparedData, wishes: Wishes) -> int:
    """The longest history that leaves most of each record to forecast."""
    series = data.train.series
    if series.times is not None:
        return 1
    own = [w.series for w in (data.val, data.test) if len(w) and not continues(w.series)]
    shortest = min(usual_length(part) for part in (series, *own))
    width = series.features.shape[1] + (0 if series.inputs is None else series.inputs.shape[1])
    room = min(shortest // 4, wishes.max_delays or min(MOST_DELAYS, max(12, shortest // 10)))
    room = min(room, data.train.longest + data.train.delays - data.train.horizon)
    return max(1, min(room, MOST_COLUMNS // width), min(data.train.delays, 4))


def _degree(latent: int, outputs: int, highest: int, weights: int) -> int:
    """The highest at which a polynomial has no more than so many weights."""
    return max(
        d for d in range(1, highest + 1) if d == 1 or comb(latent + d, d) * outputs <= weights
    )


def shared_parts(windows: GrowingWindows) -> dict[str, Any]:
    schedule = CosineSchedule(warmup=0, hold=0.7)
    return {
        "loss": FreeRunLoss(),
        "optimizer": GaussNewton,
        "schedule": schedule,
        "windows": windows,
    }


def _histories(data: PreparedData, wishes: Wishes, latent: int) -> list[int]:
    """Without inputs: about a period, which tells modes apart, and more, which averages noise."""
    if wishes.delays:
        return [wishes.delays]
    most, series = most_delays(data, wishes), data.train.series
    period, whole = main_period(series), series.features.shape[1] >= latent
    wanted = [1] * whole + [period / 2 if whole else period, 2.5 * period]
    counts = sorted(
        {int(np.clip(round(n), 1 if n == 1 else min(most, 2 * latent), most)) for n in wanted}
    )
    return [n for n, next_ in zip(counts, [*counts[1:], np.inf], strict=True) if 1.5 * n < next_]


def _normal_forms(data: PreparedData, wishes: Wishes) -> Iterator[Plan]:
    features, given = data.train.series.features.shape[1], wishes.operator
    if data.train.series.inputs is not None:
        raise LRANError('A normal form takes no inputs. Use dynamics="nonlinear" or "auto".')
    dt, shapes = data.preprocessor.layout.dt, [(1, 0), (2, 0), (1, 1), (3, 0)]
    if wishes.latent_dim:
        shapes = [
            (given if isinstance(given, NormalFormOperator) else NormalFormOperator()).counts(
                wishes.latent_dim, dt
            )
        ]
    elif isinstance(given, NormalFormOperator):
        known = [len(block) for block in given.fixed_blocks(dt)]
        reals = max(known.count(1), given.real_modes or 0)
        counts = (
            [len(given.resonances)]
            if given.resonances
            else range(max(1, known.count(2)), 3 + known.count(2))
        )
        shapes = [(pairs, reals) for pairs in counts]
    for index, (pairs, reals) in enumerate(shapes):
        latent = 2 * pairs + reals
        histories = _histories(data, wishes, latent)
        # Larger forms are slow to try, so they get one history: enough to tell their modes apart.
        for delays in (
            histories[-2:][:1] if index and features < latent else histories[: 1 if index else None]
        ):
            if index and not modal(data.with_delays(delays).train, pairs, reals).complete:
                continue
            parts = {
                "encoder": ProjectedEncoder(4, _degree(latent, latent, 5, 150)),
                "decoder": SnapshotDecoder(
                    _degree(
                        latent,
                        features,
                        7,
                        max(min(DECODER_WEIGHTS, 120 * features), 10 * features),
                    )
                ),
                **shared_parts(GrowingWindows()),
            }
            label = f"{pairs} oscillating mode{'s' * (pairs != 1)}" + f" and {reals} real" * bool(
                reals
            )
            for even in (True, False) if given is None and latent == 2 else (False,):
                operator = NormalFormOperator(reals, even=even)
                yield Plan(
                    "normal_form",
                    label + ", even" * even,
                    delays,
                    latent,
                    parts | {"operator": operator},
                )


def _driven_windows(data: PreparedData, lags: list[int]) -> GrowingWindows:
    """From a few histories to ten times what a linear model of the data remembers."""
    matrix = Identification(data.train, lags).best(3).system(3).matrix
    memory = 1 / max(1 - np.abs(np.linalg.eigvals(matrix)).max(), 1e-6)
    first = max(2, min(4 * max(data.train.delays, 10), usual_length(data.train.series) // 8))
    return GrowingWindows(first, int(max(8 * first, 10 * memory)))


def _forms(
    data: PreparedData, wishes: Wishes, latent: int, **options: Any
) -> Iterator[tuple[str, dict]]:
    """A polynomial, where that is small enough, and a network."""
    features, inputs = data.train.series.features.shape[1], data.preprocessor.layout.inputs
    given = wishes.operator
    if getattr(given, "width", 1) == 0 or (
        given is None and comb(latent + inputs + 3, 3) * latent <= 250
    ):
        degree = 3 if inputs else max(3, _degree(latent, latent, 7, 100))
        decoder = SnapshotDecoder(_degree(latent, features, 3, DECODER_WEIGHTS))
        yield "a polynomial", {"operator": NonlinearOperator(degree, **options), "decoder": decoder}
        if given is not None:
            return
    # A network's units must grow steep for friction or a knee, which a strong prior would prevent.
    optimizer = partial(GaussNewton, weight_decay=min(1.0, 1000 / len(data.train.series.features)))
    parts = {"operator": NonlinearOperator(**options), "decoder": SnapshotDecoder(width=8)}
    yield "a network", parts | {"optimizer": optimizer}


def _autonomous_models(data: PreparedData, wishes: Wishes) -> Iterator[Plan]:
    features = data.train.series.features.shape[1]
    for latent in [wishes.latent_dim] if wishes.latent_dim else (2, 3, 4, 6):
        delays = _histories(data, wishes, latent)[0]
        if latent <= max(2, delays * features) or wishes.latent_dim:
            for form, own in _forms(data, wishes, latent):
                parts = {"encoder": ProjectedEncoder(), **shared_parts(GrowingWindows()), **own}
                yield Plan("nonlinear", f"{latent} states and {form}", delays, latent, parts, 1500)


def _variants(plan: Plan, data: PreparedData, wishes: Wishes, servo: bool) -> Iterator[Plan]:
    """Changes to a driven plan that pay on some plants."""
    operator, features = plan.parts["operator"], data.train.series.features.shape[1]

    def varied(words: str, delays: int = plan.delays, **parts: Any) -> Plan:
        label = f"{plan.label}, {words}"
        return replace(plan, label=label, delays=delays, parts=plan.parts | parts, base=plan.label)

    lag = int(np.max(operator.dead_time))
    short = lag + (1 if features >= plan.latent_dim else 2 * plan.latent_dim + 2)
    if 1.5 * short < plan.delays and not wishes.delays:
        yield varied("short history", short)
    if wishes.operator is None:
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


def _driven_models(data: PreparedData, wishes: Wishes) -> Iterator[Plan]:
    series, most = data.train.series, wishes.delays or most_delays(data, wishes)
    features, inputs = series.features.shape[1], data.preprocessor.layout.inputs
    lags = getattr(wishes.operator, "dead_time", None)
    if lags is None:
        lags = [lag * (lag > 2) for lag in dead_times(series, most - 4)]
    lags = [lags] * inputs if isinstance(lags, int) else list(lags)
    delays = wishes.delays or min(most, wishes.max_delays or max(lags) + 40)
    delays = max(delays, 0 if wishes.delays or wishes.max_delays else max(lags) + 4 * any(lags))
    windows = _driven_windows(data.with_delays(delays), lags if max(lags) < delays else [])
    assert windows.last is not None
    options: dict[str, Any] = {"feedthrough": True, "dead_time": lags if any(lags) else 0}
    # Where nothing is forgotten within a record, the plant may hold an integrator.
    drifts = windows.last > 5 * usual_length(series) > 500 and wishes.operator is None
    # Under feedback the inputs follow the state, so f could mistake one for the other.
    servo = drifts and has_feedback(series)
    for latent in (
        [wishes.latent_dim] if wishes.latent_dim else (2, 3, 4, 6, 8)[: 3 if drifts else 5]
    ):
        if latent > max(2, delays * (features + inputs) - inputs) and not wishes.latent_dim:
            break
        for fixed in ([[1.0]] * drifts + [[]])[: 2 if latent == 2 and not servo else 1]:
            for form, own in _forms(
                data, wishes, latent, **options, fixed_discrete=fixed, affine=bool(fixed)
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
                yield from _variants(plan, data, wishes, servo)


def plans(dynamics: str, data: PreparedData, wishes: Wishes) -> Iterator[Plan]:
    """The preset's models for these data, simplest first."""
    if dynamics == "normal_form":
        return _normal_forms(data, wishes)
    if data.train.series.times is not None:
        raise LRANError('A nonlinear step needs even samples. Resample, or use "normal_form".')
    return (_autonomous_models if data.train.series.inputs is None else _driven_models)(
        data, wishes
    )
