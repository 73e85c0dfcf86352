"""Linear models at default settings on the public files."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.io
from tools.public_records import FILES
from tools.runs import chosen, metrics, table, train

import lran_lightning as lran
from lran_lightning.datamodules import DiscreteSpectrum

Result = tuple[str, float, float]  # What, its value and the largest that passes.


def pooled(model: lran.KoopmanModel, trajectories: Iterable[np.ndarray], horizon: int) -> float:
    """Over steps 0 to horizon - 1 of every window, in the data's units."""
    starts = ((x, k) for x in trajectories for k in range(len(x) - horizon + 1))
    truth = np.stack([x[k : k + horizon] for x, k in starts])
    present = model.decode(model.encode(truth[:, :1]))[:, None]
    forecast = np.concatenate([present, model.predict(truth[:, :1], horizon - 1)], 1)
    return float(((forecast - truth) ** 2).sum() / (truth**2).sum())


def wake(data: Path, seed: int) -> Iterator[Result]:
    rows = np.loadtxt(data / "vonKarman_a.dat")[:, 1:]
    model = lran.fit(rows[0::4], dt=0.4, latent_dim=5, horizon=20, seed=seed, verbose=False)
    yield "wake, pooled error", pooled(model, [rows[2::4]], 20), 1e-3


def pendulum(data: Path, seed: int) -> Iterator[Result]:
    cells = [x.T[::20] for x in scipy.io.loadmat(data / "single_pendulum.mat")["Y_id"].ravel()]
    known = np.concatenate([*cells[:2], cells[3]])
    cells = [(x - known.mean(0)) / known.std(0) for x in cells]
    model = lran.fit(
        [*cells[:2], cells[3]], dt=0.02, latent_dim=4, horizon=40, seed=seed, verbose=False
    )
    yield "pendulum, pooled error", pooled(model, cells[2:3], 40), 2e-4


def mocap(data: Path, seed: int) -> Iterator[Result]:
    file = np.load(data / "mocap35.npz")
    known, validation, test = (
        file[k] - file["train"].mean((0, 1)) for k in ("train", "validation", "test")
    )
    model = lran.fit(
        known, validation=validation, latent_dim=12, horizon=30, seed=seed, verbose=False
    )
    yield "motion capture, pooled error", pooled(model, test, 30), 0.075


def complex_sample(data: Path, seed: int) -> Iterator[Result]:
    model = lran.fit(
        np.load(data / "pydmd_input_sample.npy").T, dt=4 * np.pi / 14, seed=seed, verbose=False
    )
    misses = [np.abs(model.spectrum().continuous / rate - 1).min() for rate in (2.3j, 2.8j)]
    yield "complex sample, relative error of 2.3i and 2.8i", max(misses), 0.01


def lusch(data: Path, seed: int) -> Iterator[Result]:
    model = lran.fit(
        DiscreteSpectrum().trajectories(), dt=0.02, latent_dim=2, seed=seed, verbose=False
    )
    test = DiscreteSpectrum(seed=1).trajectories()
    yield (
        "Lusch, relative error of -0.05 and -1",
        np.abs(model.spectrum().continuous / [-0.05, -1] - 1).max(),
        0.02,
    )
    yield (
        "Lusch, mean squared error",
        ((model.predict(test[:, :1], 30) - test[:, 1:31]) ** 2).mean(),
        2e-7,
    )


def tanks(data: Path, seed: int) -> Iterator[Result]:
    path = data / "cascaded_tanks.csv"
    with tempfile.TemporaryDirectory() as scratch:
        train(
            run := Path(scratch, "run"),
            path,
            "--config=cascaded_tanks",
            f"--seed_everything={seed}",
        )
        model = lran.load(run)
    _, u, _, y = np.genfromtxt(path, delimiter=",", skip_header=1).T[:4, :, None]
    missed = model.predict(y[:4], len(y) - 4, inputs=u) - y[4:]
    yield "tanks, RMSE of a free run from 4 samples", np.sqrt((missed**2).mean()), 0.45


def files(data: Path, seed: int) -> Iterator[Result]:
    for name, options in FILES.items():
        with tempfile.TemporaryDirectory() as scratch:
            run = Path(scratch, "run")
            arguments = *options.split(), "--dynamics=linear", f"--seed_everything={seed}"
            seconds = train(run, data / name, *arguments)
            scores = metrics(run)["models"]
        errors = ", ".join(f"{n} {scores[n]['pooled_error']:.2g}" for n in ("lran", "kdmd", "dmd"))
        yield f"seconds for lran train {name} ({errors})", seconds, 180.0


def run(options: Namespace) -> None:
    checks = {f.__name__: f for f in (wake, pendulum, mocap, complex_sample, lusch, tanks, files)}
    missed = []

    def rows() -> Iterator[Result]:
        for name in chosen(options, checks):
            for what, value, limit in checks[name](options.data, options.seed):
                missed.extend([] if value <= limit else [what])
                yield what, float(value), limit

    table("Accuracy", ("Check", "Measured", "Target"), rows())
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
