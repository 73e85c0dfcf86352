"""Running `train.py`, reading its results and printing tables."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent.parent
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


def chosen(options: Namespace, parts: Iterable[str]) -> list[str]:
    """The parts of a case that were asked for."""
    if unknown := set(options.only) - set(parts := list(parts)):
        sys.exit(f"{options.case} has no part {unknown.pop()!r}. Choose from {', '.join(parts)}.")
    return options.only or parts


def in_a_process(function: Callable[..., Any], jobs: list[Any], at_once: int) -> Iterator[Any]:
    """`function(*job)` for each job, each in a new process. Both travel as JSON."""
    program = (
        f"import json, sys; from {function.__module__} import {function.__name__} as function\n"
        "print(json.dumps(function(*json.loads(sys.argv[1]))))"
    )
    environment = os.environ | ({"OMP_NUM_THREADS": "1"} if at_once > 1 else {})

    def one(job: Any) -> Any:
        line = [sys.executable, "-Wignore", "-c", program, json.dumps(job)]
        output = subprocess.check_output(line, cwd=ROOT / "scripts", env=environment, text=True)
        print(*job, output, end="", file=sys.stderr, flush=True)
        return json.loads(output.splitlines()[-1])

    with ThreadPoolExecutor(at_once) as pool:
        yield from pool.map(one, jobs)


def peak_memory() -> float:
    """In GB, of this process or its largest worker."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(usage.ru_maxrss for usage in usages) / (1e9 if sys.platform == "darwin" else 1e6)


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
