"""A 4 GB file of fields, and KDMD on 100,000 pairs. Linux only."""

import re
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import h5py
import numpy as np
from tools.runs import command, metrics, table

GRID = 512
KDMD = """
import lran_lightning as lran
from lran_lightning.datamodules import Duffing
data = Duffing().trajectories()
model = lran.Balanced(lran.KDMD(landmarks=500), 3).fit(data.train, validation=data.val, horizon=10)
assert model.settings["pairs"] == 100_000
"""


def write_fields(path: Path, gigabytes: float) -> None:
    """Two interacting waves, 1 MB a snapshot."""
    x = np.linspace(0, 2 * np.pi, GRID, endpoint=False, dtype=np.float32)
    count = round(gigabytes * 1e9 / (4 * GRID**2))
    with h5py.File(path, "w") as file:
        file["time"] = 0.1 * np.arange(count)
        fields = file.create_dataset("field", (count, GRID, GRID), np.float32)
        for k in range(count):
            fields[k] = np.tanh(np.sin(x - 0.21 * k)[:, None] + np.cos(2 * x + 0.34 * k))


def watch(arguments: list[str]) -> tuple[float, float, float]:
    """Seconds until the first line of output and in all, and peak anonymous memory in GB."""
    with tempfile.TemporaryFile() as output:
        start, first, peak = time.perf_counter(), 0.0, 0
        process = subprocess.Popen(arguments, stdout=output, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            found = re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = max(peak, int(found[1]) if found else 0)
            first = first or (time.perf_counter() - start) * bool(output.tell())
            time.sleep(0.02)
    if process.returncode:
        sys.exit(f"This failed: {' '.join(arguments)}")
    return first, time.perf_counter() - start, peak * 1024 / 1e9


def run(options: Namespace) -> None:
    rows = []
    for gigabytes in 0.4, 4.0:
        with tempfile.TemporaryDirectory() as scratch:
            write_fields(path := Path(scratch, "fields.h5"), gigabytes)
            folder = Path(scratch, "run")
            measured = watch(command(folder, path, "--trainer.max_steps=500"))
            rows.append((gigabytes, *measured, ", ".join(metrics(folder)["models"])))
    table(
        "Fields",
        ("GB", "Start-up and preparation (s)", "Whole run (s)", "Peak (GB)", "Scored"),
        rows,
    )
    table(
        "KDMD on 100,000 pairs",
        ("Whole process (s)", "Peak (GB)"),
        [watch([sys.executable, "-c", KDMD])[1:]],
    )
