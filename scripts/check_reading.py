"""Compare the reading of a large CSV file with pandas, in CPU time and peak memory.

Usage: python scripts/check_reading.py [ROWS]

Each reading runs in a process of its own, and the best of five counts. Exits with 1 if ours
takes more than twice the time or memory of `pandas.read_csv`.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
LIMIT = 2.0
READINGS = {
    "pandas": ("import pandas", "pandas.read_csv(path)"),
    "lran": (
        "from lran_lightning.readers.read import FileOptions, read",
        "read(FileOptions(path=path))",
    ),
}
PROGRAM = """
import resource, sys, time
{}
path, start = sys.argv[1], time.process_time()
{}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.process_time() - start, peak / (1e6 if sys.platform == "darwin" else 1e3))
"""


def measure(name: str, path: Path) -> np.ndarray:
    """CPU seconds after the imports, and the process's peak memory in MB."""
    command = [sys.executable, "-c", PROGRAM.format(*READINGS[name]), str(path)]
    return np.array(subprocess.check_output(command, cwd=ROOT).split(), dtype=float)


def write(path: Path, rows: int, form: str) -> None:
    """Time and nine channels, in pieces: a child process starts with its parent's peak memory."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(",".join(["time", *(f"x{k}" for k in range(9))]) + "\n")
        for start in range(0, rows, 10_000):
            times = 0.001 * np.arange(start, min(rows, start + 10_000))
            np.savetxt(file, np.c_[times, random.normal(size=(len(times), 9))], form, ",")


def main(rows: int) -> int:
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for form in ("%.6f", "%.17g"):
            write(path, rows, form)
            runs = [[measure(name, path) for name in READINGS] for _ in range(5)]
            theirs, ours = np.min(runs, axis=0)
            print(f"{rows:,} rows of 10 columns as {form}, {path.stat().st_size / 1e6:.0f} MB")
            for name, (seconds, megabytes) in zip(READINGS, (theirs, ours), strict=True):
                print(f"  {name:<8}{seconds:6.2f} s{megabytes:7.0f} MB")
            print("  ratio   {:6.2f}  {:7.2f}".format(*ours / theirs))
            worst = max(worst, *ours / theirs)
    return int(worst > LIMIT)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
