"""Families of runs, fitted with dynamics="auto" and no other setting."""

import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from tools.runs import chosen, hardware, table

import lran_lightning as lran
from lran_lightning.analysis.backbone import cycles
from lran_lightning.datamodules import CylinderSweep, Hopf
from lran_lightning.datamodules.solvers.cylinder import linear_growth
from lran_lightning.datamodules.solvers.ode import integrate

Row = list[str]
SHARES = np.array([0.75, 0.85, 0.93, 1.07, 1.15, 1.25])  # Of the critical value.
UNSEEN = np.array([0.8, 0.97, 1.1, 1.2])


@dataclass
class Oscillator:
    """x' = rate(x, y, p), which has a Hopf point at `onset`. Runs start within `reach` of rest."""

    rate: Callable[..., Any]
    rest: Callable[[Any], Any]
    onset: float
    period: float
    reach: float
    channels: int = 2
    noise: float = 0.0

    def runs(self, values: np.ndarray, seed: int) -> list[lran.Trajectory]:
        rng, p = np.random.default_rng(seed), np.repeat(values, 4)
        offsets = np.tile([0.25, 0.5, 0.75, 1], len(values)) * np.exp(7j * rng.random(len(p)))
        starts = np.stack(self.rest(p), 1) + self.reach * np.stack([offsets.real, offsets.imag], 1)
        x = integrate(lambda x, _: np.stack(self.rate(*x, p)), starts, self.period / 30, 360)
        x = x + self.noise * self.reach * rng.standard_normal(x.shape)
        pairs = zip(x[..., : self.channels], p, strict=True)
        return [lran.Trajectory(states, parameters=value) for states, value in pairs]


def _brusselator(x: Any, y: Any, b: Any) -> Any:
    return 1 - (b + 1) * x + x * x * y, b * x - x * x * y


def _predators(x: Any, y: Any, k: Any) -> Any:
    return x * (1 - x / k) - x * y / (1 + x), y * (x / (1 + x) - 0.5)


def _galloping(x: Any, v: Any, wind: Any) -> Any:
    return v, 0.5 * (wind - 1 - v * v) * v - (1 + 0.3 * wind) * (x - 0.2 * wind**2)


def _neuron(v: Any, w: Any, current: Any) -> Any:
    return v - v**3 / 3 - w + current, 0.3 * (v + 0.7 - 0.8 * w)


def _neuron_rest(current: Any) -> Any:
    v = -np.sinh(np.arcsinh(12 * (0.875 - current)) / 3)  # The cubic's one real root.
    return v, (v + 0.7) / 0.8


OSCILLATORS = {
    "neuron": Oscillator(_neuron, _neuron_rest, 0.875 - 0.76**0.5 * (0.25 + 0.76 / 3), 12.8, 0.4),
    "van_der_pol": Oscillator(
        lambda x, v, p: (v, (p - 1 - x * x) * v - x), lambda p: (0 * p, 0 * p), 1, 6.3, 0.8, 2, 0.01
    ),
    "brusselator": Oscillator(_brusselator, lambda b: (1 + 0 * b, b), 2.0, 6.3, 0.5),
    "predators": Oscillator(_predators, lambda k: (1 + 0 * k, 2 - 2 / k), 3.0, 15.4, 0.6),
    "galloping": Oscillator(_galloping, lambda w: (0.2 * w**2, 0 * w), 1.0, 5.5, 0.7, 1, 0.003),
}


def _fitted(records: Sequence[lran.Trajectory], dt: float, **options: Any) -> tuple[Any, Row]:
    start = time.perf_counter()
    model = lran.fit(records, dt=dt, dynamics="auto", **options)
    return model, [f"{time.perf_counter() - start:.0f} s", model.settings["chosen"]]


def _located(diagram: lran.Diagram, kind: str, truth: float, scale: float) -> str:
    found = [point.value for point in diagram.points if point.kind == kind]
    others = "".join(f", and a {p.kind} at {p.value:.4g}" for p in diagram.points if p.kind != kind)
    shown = ", ".join(f"{value:.4g} ({abs(value - truth) / scale:.2%})" for value in found)
    return f"{kind} at {shown or 'no value'}{others}"


def _nmte(model: Any, records: Sequence[Any], rest: Callable[[float], Any], steps: int) -> str:
    """The mean distance over the largest distance from rest; of the values, the worst."""
    errors: dict[float, list[float]] = {}
    for record in records:
        own = model.at(record.parameters)
        (value,), x = own.settings["parameters"].values(), record.states
        truth = x[own.delays :][:steps]
        missed = np.linalg.norm(own.predict(x[: own.delays], len(truth)) - truth, axis=1).mean()
        size = np.linalg.norm(x - np.array(rest(value))[: x.shape[1]], axis=1).max()
        errors.setdefault(value, []).append(missed / size)
    return f"NMTE {max(map(np.mean, errors.values())):.2%}"


def oscillator(system: Oscillator, **options: Any) -> Row:
    train, test = (system.runs(x * system.onset, k) for k, x in enumerate((SHARES, UNSEEN)))
    model, rest = _fitted(train, system.period / 30, **options)
    point = _located(model.bifurcations(), "hopf", system.onset, system.onset)
    return [point, _nmte(model, test, system.rest, 300), *rest]


def sensor(**options: Any) -> Row:
    splits = (data := Hopf()).trajectories()
    model, rest = _fitted(splits.train, data.dt, **options)
    error = _nmte(model, splits.test, lambda mu: (0.2 * mu, 0), 260)
    return [_located(model.bifurcations(), "hopf", 1.0, 1.0), error, *rest]


def pitchfork(**options: Any) -> Row:
    stiffness = np.repeat([-1.0, -0.6, -0.25, 0.2, 0.6, 1.0], 10)
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (len(stiffness), 2))

    def rate(x: np.ndarray, _: int) -> np.ndarray:
        return np.stack([x[1], -0.4 * x[1] - stiffness * x[0] - x[0] ** 3])

    model, rest = _fitted(integrate(rate, starts, 0.2, 100), 0.2, parameters=stiffness, **options)
    return [_located(model.bifurcations(), "pitchfork", 0.0, 2.0), "", *rest]


def cylinder(**options: Any) -> Row:
    splits = (data := CylinderSweep()).trajectories()
    model, rest = _fitted(splits.train, data.dt, **options)
    values = [46.0, 48.0]
    onset = float(np.interp(0, [linear_growth(value, data.resolution) for value in values], values))
    record, probe = splits.test[0], np.ravel_multi_index((1, 24, 30), model.state_shape)
    signal = record.states.reshape(len(record), -1)[-100:, probe].astype(float)
    true = cycles(signal, data.dt * np.arange(100), 0.0).frequencies.mean()
    member = model.at(record.parameters)
    ahead = member.predict(record.states[: model.delays], len(record))
    own = cycles(ahead.reshape(len(ahead), -1)[-100:, probe], data.dt * np.arange(100), 0.0)
    strouhal = own.frequencies.mean()
    point = _located(model.bifurcations(40, 80, channel=probe), "hopf", onset, onset)
    error = f"Strouhal {strouhal:.4f} ({abs(strouhal / true - 1):.2%})"
    return [f"{point}; the solver's is {onset:.4g}", error, *rest]


CASES: dict[str, Callable[..., Row]] = {
    "sensor": sensor,
    **{name: partial(oscillator, system) for name, system in OSCILLATORS.items()},
    "pitchfork": pitchfork,
    "cylinder": cylinder,
}


def run(options: Namespace) -> None:
    own = {"seed": options.seed, "verbose": options.verbose}
    rows = ([name, *CASES[name](**own)] for name in chosen(options, CASES))
    table(hardware(), ["Case", "Point (its error)", "At unseen values", "Fit", "Model"], rows)
