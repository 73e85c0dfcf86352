"""Stochastic models where the exact answer is known, bands on real files, and a critic."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm, solve_discrete_lyapunov
from scipy.signal import dlsim
from tools.public_records import FILES
from tools.recorded import note, note_error
from tools.runs import chosen, error, hardware, metrics, table, train

import lran_lightning as lran
from lran_lightning.datamodules import KuramotoSivashinsky
from lran_lightning.datamodules.solvers.ode import integrate

Rows = list[list[str]]
DT, DAMPING, STEPS = 0.25, 0.05, 30
STEP = expm(DT * np.array([[0, 1], [-1, -2 * DAMPING]]))
# White force, scaled so that the position's variance is 1.
PUSH = np.array([0, 1]) / solve_discrete_lyapunov(STEP, np.diag([0.0, 1]))[0, 0] ** 0.5
TANKS = "--data.columns=yEst --data.inputs=uEst"  # The recipe would hold no data back.
NOISE = 0.15 * 1.06  # Of the spread of what the sensor reads.

COVERAGE = 0.9  # What the bands promise.
COVERAGE_MARGIN = 0.02  # About the sampling error of a share among 400 forecasts.


def sensor(position: np.ndarray) -> np.ndarray:
    return position + 0.25 * position**2


def ambient(length: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The states of a randomly driven oscillator, and one curved, noisy sensor's readings."""
    rng = np.random.default_rng(seed)
    system = STEP, PUSH[:, None], np.eye(2), np.zeros((2, 1)), DT
    states = dlsim(system, rng.standard_normal(length + 500))[1][500:]
    return states, sensor(states[:, :1]) + NOISE * rng.standard_normal((length, 1))


def _true_widths(states: np.ndarray) -> np.ndarray:
    """Of the 90% bands of one who knows the equations and the present state."""
    rng, widths = np.random.default_rng(0), []
    x = np.repeat(states[None], 2000, 0)
    for _ in range(STEPS):
        x = x @ STEP.T + rng.standard_normal((*x.shape[:2], 1)) * PUSH
        read = sensor(x[..., 0]) + NOISE * rng.standard_normal(x.shape[:2])
        widths.append(np.diff(np.quantile(read, [0.05, 0.95], axis=0), axis=0)[0])
    return np.stack(widths, 1)


def _fitted(
    name: str, record: Any, dt: float, seed: int, **options: Any
) -> tuple[lran.KoopmanModel, str]:
    """The model, and a few words on its fit."""
    start = time.perf_counter()
    model = lran.fit(record, dt=dt, stochastic=True, seed=seed, **options)
    seconds = time.perf_counter() - start
    note(f"noise/{name}/seconds", seconds, seed)
    return model, f"{seconds:.0f} s, {model.method} of size {model.latent_dim}"


def _nearest(model: lran.KoopmanModel) -> tuple[int, complex]:
    truth = max(np.linalg.eigvals(STEP), key=np.imag)
    return int(np.abs(model.spectrum().discrete - truth).argmin()), truth


def oscillator(seed: int, **options: Any) -> Rows:
    model, fit = _fitted("oscillator", ambient(10_000, seed)[1], DT, seed, **options)
    states, readings = (x.reshape(400, 50 + STEPS, -1) for x in ambient(400 * (50 + STEPS), 999))
    low, high = model.interval(readings[:, :50], STEPS)
    covered = ((low <= readings[:, 50:]) & (readings[:, 50:] <= high)).mean()
    wider = (high - low).mean() / _true_widths(states[:, 49]).mean() - 1
    index, truth = _nearest(model)
    missed = abs(model.spectrum().discrete[index] - truth)
    start = time.perf_counter()
    model.sample(readings[0, :50], 100, count=1000)
    sampling = time.perf_counter() - start
    note("noise/oscillator/coverage", covered, seed)
    note_error("noise/oscillator/coverage_error", abs(covered - COVERAGE), seed, COVERAGE_MARGIN)
    note_error("noise/oscillator/wider", wider, seed)
    note_error("noise/oscillator/eigenvalue_error", missed, seed)
    note("noise/oscillator/sampling_seconds", sampling, seed)
    return [
        ["Coverage of the 90% bands", f"{covered:.1%}", "87 to 93%"],
        ["Wider than from the true state", f"{wider:.1%}", "15%"],
        ["Error of the eigenvalue", f"{missed:.4f}", "0.005"],
        ["1,000 samples of 100 steps", f"{sampling:.2f} s", "1 s"],
        ["Fit", fit, "180 s"],
    ]


def damping(seed: int, **options: Any) -> Rows:
    scores = []
    for own in range(seed, seed + 20):
        model, fit = _fitted("damping", ambient(4000, own)[1], DT, own, latent_dim=2, **options)
        spectrum, index = model.spectrum(), _nearest(model)[0]
        assert spectrum.growth_rate_errors is not None
        scores.append((spectrum.growth_rates[index] + DAMPING) / spectrum.growth_rate_errors[index])
        print(f"Seed {own}: off by {scores[-1]:.2f} standard errors; {fit}", flush=True)
    held = int((np.abs(scores) < 1.645).sum())
    note("noise/damping/held", held, seed)
    return [["The damping's 90% interval holds the truth", f"{held} of 20", "15"]]


def van_der_pol(seed: int, **options: Any) -> Rows:
    def rate(x: np.ndarray, _: int) -> np.ndarray:
        return np.stack([x[1], (1 - x[0] ** 2) * x[1] - x[0]])

    rng, rows = np.random.default_rng(seed), []
    truth = integrate(rate, rng.uniform(-2, 2, (13, 2)), 0.1, 400)
    noisy = truth + 0.2 * truth.std((0, 1)) * rng.standard_normal(truth.shape)
    noisy[rng.random(truth.shape[:2]) < 0.3] = np.nan
    before = np.nanmean((noisy - truth)[10:] ** 2) ** 0.5
    for dynamics in "linear", "nonlinear", "auto":
        name = f"van_der_pol/{dynamics}"
        model, fit = _fitted(name, noisy[:10], 0.1, seed, dynamics=dynamics, **options)
        after = np.mean((model.smooth(noisy[10:]) - truth[10:]) ** 2) ** 0.5
        note(f"noise/{name}/times_closer", before / after, seed)
        note_error(f"noise/{name}/rmse", after, seed)
        rows.append(
            [f"Van der Pol, `{dynamics}`: times closer", f"{before / after:.1f} ({fit})", "3"]
        )
    return rows


def real_files(data: Path, seed: int) -> Iterator[list[str]]:
    for name, own in FILES.items():
        with tempfile.TemporaryDirectory() as scratch:
            arguments = own.replace("--config=cascaded_tanks", TANKS).split()
            arguments += ["--dynamics=linear", f"--seed_everything={seed}"]
            train(folder := Path(scratch, "run"), data / name, *arguments)
            found = metrics(folder).get("coverage")
        if found:
            note(f"noise/files/{Path(name).stem}/coverage", found["share"], seed)
        yield [f"Coverage on `{name}`", f"{found['share']:.0%}" if found else "no bands", "90%"]


def adversarial(seed: int) -> Iterator[list[str]]:
    """The error of five-step forecasts' mean spectrum, over wavenumbers 1 to 12."""
    windows = KuramotoSivashinsky().trajectories().test[:, :490].reshape(-1, 7, 128)
    base = "--config=kuramoto_sivashinsky", "--model.latent_dim=8", f"--seed_everything={seed}"
    for weight in 0, 0.01, 0.1:
        critic = []
        if weight > 0:
            critic = ["--model.loss=AdversarialLoss", f"--model.loss.weight={weight}"]
        with tempfile.TemporaryDirectory() as scratch:
            train(folder := Path(scratch, "run"), *base, *critic)
            forecast, missed = lran.load(folder).predict(windows[:, :2], 5), error(folder)
        found, true = ((abs(np.fft.rfft(x)) ** 2).mean((0, 1)) for x in (forecast, windows[:, 2:]))
        off = np.abs(10 * np.log10(found / true))[1:13].mean()
        note_error(f"noise/adversarial/{weight}/spectrum_error", off, seed)
        note_error(f"noise/adversarial/{weight}/forecast_error", missed, seed)
        yield [f"Critic of weight {weight}: spectrum, forecast", f"{off:.2f} dB, {missed:.2g}", ""]


def run(options: Namespace) -> None:
    parts: dict[str, Callable[[], Any]] = {
        f.__name__: partial(f, options.seed, verbose=options.verbose)
        for f in (oscillator, damping, van_der_pol)
    }
    parts["files"] = partial(real_files, options.data, options.seed)
    parts["adversarial"] = partial(adversarial, options.seed)
    rows = (row for name in chosen(options, parts) for row in parts[name]())
    table(hardware(), ["Measure", "Found", "Aim"], rows)
