"""What the scripts share: running `train.py`, reading its results and printing tables."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
SYSTEMS = ("duffing", "kuramoto_sivashinsky", "cylinder")


def command(folder: Path, *arguments: object) -> list[str]:
    return [sys.executable, str(ROOT / "train.py"), *map(str, arguments), "--out", str(folder)]


def train(folder: Path, *arguments: object, threads: int | None = None) -> float:
    """Run a whole process, and return its wall time. Its output goes to `<folder>.log`."""
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    folder.parent.mkdir(parents=True, exist_ok=True)
    log, start = Path(f"{folder}.log"), time.perf_counter()
    with log.open("a") as file:
        done = subprocess.run(
            command(folder, *arguments), env=environment, stdout=file, stderr=file
        )
    if done.returncode:
        sys.exit(f"The run in {folder} failed: {log.read_text().splitlines()[-1]}")
    return time.perf_counter() - start


def metrics(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "metrics.json").read_text())


def error(folder: Path, model: str = "lran") -> float:
    return metrics(folder)["models"][model]["mean_relative_error"]


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, as the docs hold it."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def hardware() -> str:
    import torch

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{os.cpu_count()} cores of {processor}, torch {torch.__version__}"
