"""Linear models at default settings on the public files."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.io
from tools.public_records import FILES
from tools.recorded import note, note_error
from tools.runs import chosen, metrics, table, train

import lran_lightning as lran
from lran_lightning.datamodules import DiscreteSpectrum

Result = tuple[str, float, float]  # A figure's name, its value and its target.
ROUNDING = 1e-7  # Errors of exactly linear data differ by less, from one machine to the next.
SECONDS = 180.0  # The target for one `lran train`.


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
    yield "pooled_error", pooled(model, [rows[2::4]], 20), 1e-3


def pendulum(data: Path, seed: int) -> Iterator[Result]:
    cells = [x.T[::20] for x in scipy.io.loadmat(data / "single_pendulum.mat")["Y_id"].ravel()]
    known = np.concatenate([*cells[:2], cells[3]])
    cells = [(x - known.mean(0)) / known.std(0) for x in cells]
    model = lran.fit(
        [*cells[:2], cells[3]], dt=0.02, latent_dim=4, horizon=40, seed=seed, verbose=False
    )
    yield "pooled_error", pooled(model, cells[2:3], 40), 2e-4


def mocap(data: Path, seed: int) -> Iterator[Result]:
    file = np.load(data / "mocap35.npz")
    known, validation, test = (
        file[k] - file["train"].mean((0, 1)) for k in ("train", "validation", "test")
    )
    model = lran.fit(
        known, validation=validation, latent_dim=12, horizon=30, seed=seed, verbose=False
    )
    yield "pooled_error", pooled(model, test, 30), 0.075


def complex_sample(data: Path, seed: int) -> Iterator[Result]:
    model = lran.fit(
        np.load(data / "pydmd_input_sample.npy").T, dt=4 * np.pi / 14, seed=seed, verbose=False
    )
    misses = [np.abs(model.spectrum().continuous / rate - 1).min() for rate in (2.3j, 2.8j)]
    yield "eigenvalue_error", max(misses), 0.01


def lusch(data: Path, seed: int) -> Iterator[Result]:
    model = lran.fit(
        DiscreteSpectrum().trajectories(), dt=0.02, latent_dim=2, seed=seed, verbose=False
    )
    test = DiscreteSpectrum(seed=1).trajectories()
    missed = model.predict(test[:, :1], 30) - test[:, 1:31]
    yield "eigenvalue_error", np.abs(model.spectrum().continuous / [-0.05, -1] - 1).max(), 0.02
    yield "mean_squared_error", (missed**2).mean(), 2e-7


def tanks(data: Path, seed: int) -> Iterator[Result]:
    """A free run over the test record, from its first four samples."""
    path = data / "cascaded_tanks.csv"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "run")
        train(folder, path, "--config=cascaded_tanks", f"--seed_everything={seed}")
        model = lran.load(folder)
    _, u, _, y = np.genfromtxt(path, delimiter=",", skip_header=1).T[:4, :, None]
    missed = model.predict(y[:4], len(y) - 4, inputs=u) - y[4:]
    yield "rmse", np.sqrt((missed**2).mean()), 0.45


def commands(data: Path, seed: int) -> list[str]:
    """Runs `lran train` on each file. Returns the files that took too long."""
    rows, slow = [], []
    for name, options in FILES.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "run")
            arguments = *options.split(), "--dynamics=linear", f"--seed_everything={seed}"
            seconds = train(folder, data / name, *arguments)
            scores = metrics(folder)["models"]
        errors = {method: scores[method]["pooled_error"] for method in ("lran", "kdmd", "dmd")}
        prefix = f"files/commands/{Path(name).stem}"
        note(f"{prefix}/seconds", seconds, seed)
        for method, error in errors.items():
            note_error(f"{prefix}/{method}", error, seed, margin=ROUNDING)
        rows.append((name, seconds, *errors.values()))
        if seconds > SECONDS:
            slow.append(f"{SECONDS:.0f} s for {name}")
    table("Pooled test errors of lran train", ("File", "Seconds", "LRAN", "KDMD", "DMD"), rows)
    return slow


def run(options: Namespace) -> None:
    fits = {f.__name__: f for f in (wake, pendulum, mocap, complex_sample, lusch, tanks)}
    rows, missed = [], []
    for part in chosen(options, [*fits, "commands"]):
        if part == "commands":
            missed += commands(options.data, options.seed)
            continue
        margin = ROUNDING if part == "complex_sample" else None
        for what, value, target in fits[part](options.data, options.seed):
            note_error(f"files/{part}/{what}", value, options.seed, margin)
            rows.append((part, what, float(value), target))
            if not value <= target:
                missed.append(f"{part}, {what}")
    if rows:
        table("Accuracy", ("Part", "Figure", "Measured", "Target"), rows)
    if missed:
        sys.exit(f"Missed: {'; '.join(missed)}")
