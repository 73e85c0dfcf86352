"""A million rows of CSV against pandas, in CPU time and peak memory.

Each reading runs in a process of its own, and the best of five counts.
"""

import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
from tools.runs import ROOT, table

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


def run(options: Namespace) -> None:
    rows: list[tuple] = []
    with tempfile.TemporaryDirectory() as folder:
        for form in "%.6f", "%.17g":
            write(path := Path(folder, "table.csv"), 1_000_000, form)
            runs = [[measure(name, path) for name in READINGS] for _ in range(5)]
            theirs, ours = np.min(runs, axis=0)
            rows.append((form, *ours, *ours / theirs))
    table("Reading", ("Numbers as", "Seconds", "MB", "Times pandas' time", "And memory"), rows)
    sys.exit("More than twice pandas." if max(max(row[3:]) for row in rows) > 2 else 0)
