"""Simulate the cylinder wake at Re 60 and compare it with published values. Exits 1 on a miss.

The references are from Fabre et al., "A practical review on linear and nonlinear global approaches
to flow instabilities".
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from lran_lightning.datamodules.solvers import cylinder
from lran_lightning.errors import LRANError

DT = 0.2
TIME_LIMIT = 300.0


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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resolution", type=int, default=cylinder.RESOLUTION)
    parser.add_argument("--save", type=Path, help="write the velocity fields to this .npz file")
    args = parser.parse_args()

    start = time.perf_counter()
    try:
        fields = cylinder.simulate(dt=DT, resolution=args.resolution, progress=sys.stderr.isatty())
    except LRANError as error:
        parser.error(str(error))
    seconds = time.perf_counter() - start
    if args.save:
        transient, second, base = (fields[name] for name in ("transient", "second", "base"))
        np.savez(args.save, transient=transient, second=second, base=base)

    # v vanishes on the base flow's centreline, so there it is the departure itself.
    v = centreline(fields["transient"][:, 1])
    mode = eigenvalue(v)
    rows = [
        ("Strouhal number", strouhal(v[:, np.searchsorted(cylinder.X, 3.0)]), 0.134, 0.03),
        ("growth rate", mode.real, 0.0467, 0.14),
        ("linear frequency", mode.imag, 0.745, 0.03),
        ("recirculation length", recirculation(fields["base"]), 4.075, 0.03),
    ]
    passed = [seconds < TIME_LIMIT]
    print(f"{'time':<21} {seconds:5.0f} s  limit {TIME_LIMIT:.0f} s  {_verdict(passed[0])}")
    for name, value, reference, tolerance in rows:
        deviation = value / reference - 1
        passed.append(abs(deviation) <= tolerance)
        print(
            f"{name:<21} {value:7.4f}  reference {reference:.4f}  {deviation:+.1%} "
            f"(within {tolerance:.0%}: {_verdict(passed[-1])})"
        )
    return 0 if all(passed) else 1


def _verdict(passed: bool) -> str:
    return "ok" if passed else "MISS"


if __name__ == "__main__":
    sys.exit(main())
