"""Families of records, fitted with dynamics="auto" and no other setting."""

import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from tools.recorded import note, note_error
from tools.runs import chosen, hardware, table

import lran_lightning as lran
from lran_lightning.analysis.backbone import cycles
from lran_lightning.datamodules import CylinderSweep, Hopf
from lran_lightning.datamodules.solvers.cylinder import linear_growth
from lran_lightning.datamodules.solvers.ode import integrate

SHARES = np.array([0.75, 0.85, 0.93, 1.07, 1.15, 1.25])  # Of the critical value.
UNSEEN = np.array([0.8, 0.97, 1.1, 1.2])
MARGIN = 1e-4  # The manual gives these errors to a hundredth of a per cent.


@dataclass
class Oscillator:
    """x' = rate(x, y, p), which has a Hopf point at `onset`. Starts are within `reach` of rest."""

    rate: Callable[..., Any]
    rest: Callable[[Any], Any]
    onset: float
    period: float
    reach: float
    channels: int = 2
    noise: float = 0.0

    def records(self, values: np.ndarray, seed: int) -> list[lran.Trajectory]:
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


@dataclass
class Result:
    """A fit and its diagram, beside the true bifurcation.

    Attributes:
        kind: The kind of the true bifurcation, which lies at the parameter value `truth`.
        scale: The distance from `truth` is given as a share of this.
        errors: Other errors, by name.
    """

    model: lran.KoopmanModel
    seconds: float
    diagram: lran.Diagram
    kind: str
    truth: float
    scale: float
    errors: dict[str, float]


def _fitted(records: Any, dt: float, **options: Any) -> tuple[lran.KoopmanModel, float]:
    start = time.perf_counter()
    model = lran.fit(records, dt=dt, dynamics="auto", **options)
    return model, time.perf_counter() - start


def _nmte(model: Any, records: Sequence[Any], rest: Callable[[float], Any], steps: int) -> float:
    """The mean distance over the largest distance from rest, at the worst parameter value."""
    errors: dict[float, list[float]] = {}
    for record in records:
        own = model.at(record.parameters)
        (value,), x = own.settings["parameters"].values(), record.states
        truth = x[own.delays :][:steps]
        missed = np.linalg.norm(own.predict(x[: own.delays], len(truth)) - truth, axis=1).mean()
        size = np.linalg.norm(x - np.array(rest(value))[: x.shape[1]], axis=1).max()
        errors.setdefault(value, []).append(missed / size)
    return float(np.max([np.mean(each) for each in errors.values()]))


def oscillator(system: Oscillator, **options: Any) -> Result:
    train = system.records(SHARES * system.onset, seed=0)
    test = system.records(UNSEEN * system.onset, seed=1)
    model, seconds = _fitted(train, system.period / 30, **options)
    errors = {"nmte": _nmte(model, test, system.rest, 300)}
    return Result(model, seconds, model.bifurcations(), "hopf", system.onset, system.onset, errors)


def sensor(**options: Any) -> Result:
    data = Hopf()
    splits = data.trajectories()
    model, seconds = _fitted(splits.train, data.dt, **options)
    errors = {"nmte": _nmte(model, splits.test, lambda mu: (0.2 * mu, 0), 260)}
    return Result(model, seconds, model.bifurcations(), "hopf", 1.0, 1.0, errors)


def pitchfork(**options: Any) -> Result:
    stiffness = np.repeat([-1.0, -0.6, -0.25, 0.2, 0.6, 1.0], 10)
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (len(stiffness), 2))

    def rate(x: np.ndarray, _: int) -> np.ndarray:
        return np.stack([x[1], -0.4 * x[1] - stiffness * x[0] - x[0] ** 3])

    records = integrate(rate, starts, 0.2, 100)
    model, seconds = _fitted(records, 0.2, parameters=stiffness, **options)
    return Result(model, seconds, model.bifurcations(), "pitchfork", 0.0, 2.0, {})


def _strouhal(fields: np.ndarray, probe: int, dt: float) -> float:
    """The frequency at a probe, over the last 100 snapshots."""
    signal = fields.reshape(len(fields), -1)[-100:, probe].astype(float)
    return float(cycles(signal, dt * np.arange(100), 0.0).frequencies.mean())


def cylinder(**options: Any) -> Result:
    data = CylinderSweep()
    splits = data.trajectories()
    model, seconds = _fitted(splits.train, data.dt, **options)
    values = [46.0, 48.0]
    onset = float(np.interp(0, [linear_growth(value, data.resolution) for value in values], values))
    record, probe = splits.test[0], int(np.ravel_multi_index((1, 24, 30), model.state_shape))
    ahead = model.at(record.parameters).predict(record.states[: model.delays], len(record))
    ratio = _strouhal(ahead, probe, data.dt) / _strouhal(record.states, probe, data.dt)
    diagram = model.bifurcations(40, 80, channel=probe)
    return Result(model, seconds, diagram, "hopf", onset, onset, {"strouhal_error": abs(ratio - 1)})


CASES: dict[str, Callable[..., Result]] = {
    "sensor": sensor,
    **{name: partial(oscillator, system) for name, system in OSCILLATORS.items()},
    "pitchfork": pitchfork,
    "cylinder": cylinder,
}


def measure(name: str, seed: int, verbose: bool) -> list[str]:
    """Notes the case's figures, and returns its row of the table."""
    result = CASES[name](seed=seed, verbose=verbose)
    points, label = result.diagram.points, result.model.settings["chosen"]
    # A false point of the right kind counts too, so the farthest one is taken.
    distances = [abs(point.value - result.truth) for point in points if point.kind == result.kind]
    errors = {"point_error": max(distances, default=np.inf) / result.scale, **result.errors}
    for what, error in errors.items():
        note_error(f"sweeps/{name}/{what}", error, seed, MARGIN)
    note(f"sweeps/{name}/seconds", result.seconds, seed)
    note(f"sweeps/{name}/model", label, seed)
    return [
        name,
        f"{result.kind} at {result.truth:.4g}",
        ", ".join(f"{point.kind} at {point.value:.4g}" for point in points),
        ", ".join(f"{what} {error:.2%}" for what, error in errors.items()),
        f"{result.seconds:.0f} s",
        label,
    ]


def run(options: Namespace) -> None:
    rows = (measure(name, options.seed, options.verbose) for name in chosen(options, CASES))
    table(hardware(), ["Case", "True point", "Found", "Errors", "Fit", "Model"], rows)
