"""The cylinder wake at Re 60, against published values.

They are from Fabre et al., "A practical review on linear and nonlinear global approaches to flow
instabilities".
"""

import sys
import time
from argparse import Namespace

import numpy as np
from scipy.interpolate import CubicSpline
from tools.recorded import note
from tools.runs import table

from lran_lightning.datamodules.solvers import cylinder

DT = 0.2


def centreline(fields: np.ndarray) -> np.ndarray:
    """Interpolate fields of shape (..., ny, nx) to y = 0."""
    return CubicSpline(cylinder.Y, fields, axis=-2)(0.0)


def strouhal(probe: np.ndarray) -> float:
    """The frequency of upward zero crossings in the last quarter of the record."""
    tail = probe[-len(probe) // 4 :]
    before = np.flatnonzero((tail[:-1] < 0) & (tail[1:] >= 0))
    crossings = before + tail[before] / (tail[before] - tail[before + 1])
    return float(1 / (DT * np.diff(crossings).mean()))


def eigenvalue(departure: np.ndarray) -> complex:
    """The growing eigenvalue, by rank-2 DMD of the snapshots that are still near the base flow."""
    linear = departure[: np.argmax(np.abs(departure).max(axis=1) > 0.01)].astype(float)
    coordinates = np.linalg.svd(linear, full_matrices=False)[0][:, :2]
    operator = np.linalg.lstsq(coordinates[:-1], coordinates[1:], rcond=None)[0]
    return max(np.log(np.linalg.eigvals(operator).astype(complex)) / DT, key=np.imag)


def recirculation(base: np.ndarray) -> float:
    """Where the reversed flow on the centreline ends, measured from the cylinder's centre."""
    wake = cylinder.X > 1
    return float(CubicSpline(cylinder.X[wake], centreline(base[0])[wake]).roots(False, False)[0])


def run(options: Namespace) -> None:
    start = time.perf_counter()
    fields = cylinder.simulate(dt=DT, progress=sys.stderr.isatty())
    seconds = time.perf_counter() - start
    # v vanishes on the base flow's centreline, so there it is the departure itself.
    v = centreline(fields["transient"][:, 1])
    mode = eigenvalue(v)
    rows = [
        ("strouhal_number", strouhal(v[:, np.searchsorted(cylinder.X, 3.0)]), 0.134, 0.03),
        ("growth_rate", mode.real, 0.0467, 0.14),
        ("linear_frequency", mode.imag, 0.745, 0.03),
        ("recirculation_length", recirculation(fields["base"]), 4.075, 0.03),
    ]
    for name, ours, _, _ in rows:
        note(f"solver/cylinder/{name}", ours, 0)
    note("solver/cylinder/seconds", seconds, 0)
    table(f"Simulated in {seconds:.0f} s", ("Quantity", "Ours", "Published", "Tolerance"), rows)
    missed = [name for name, ours, theirs, most in rows if not abs(ours / theirs - 1) <= most]
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
