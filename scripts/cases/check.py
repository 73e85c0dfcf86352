"""One case of each kind. Fails where an error is worse than the recorded one."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tools import recorded
from tools.runs import ROOT, chosen

SHOWN_LINES = 15  # Of the output of a case that failed.
NEEDS_PEER = "/above_do-mpc"  # Such a figure is measured only where that library is installed.


@dataclass
class Check:
    """A part of a benchmark case, and the public file that it needs, if any."""

    case: str
    part: str
    file: str | None = None


# The slow ones come first, so that the processes finish at about the same time.
CHECKS = {
    "sweep": Check("sweeps", "brusselator"),
    "control": Check("control", "duffing"),
    "plant": Check("records", "tanks", file="cascaded_tanks.csv"),
    "cylinder": Check("recipes", "cylinder"),
    "noise": Check("noise", "oscillator"),
    "duffing": Check("recipes", "duffing"),
    "kuramoto_sivashinsky": Check("recipes", "kuramoto_sivashinsky"),
    "lusch": Check("files", "lusch"),
    "decay": Check("records", "swinging"),
}


def measure(check: Check, options: Namespace) -> tuple[list[recorded.Note], str]:
    """Run the part in a process of one thread. Returns its notes, and its output if it failed."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "notes.json")
        command = [sys.executable, str(ROOT / "scripts" / "benchmark.py"), check.case, check.part]
        command += [f"--seed={options.seed}", "--seeds=1", f"--data={options.data}"]
        done = subprocess.run(
            [*command, f"--notes={path}"],
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        notes = recorded.read_notes(path) if path.exists() else []
    if done.returncode == 0:
        return notes, ""
    last_lines = done.stdout.splitlines()[-SHOWN_LINES:]
    return notes, "\n".join([f"It ended with code {done.returncode}:", *last_lines])


def gap_in_guard(check: Check, notes: list[recorded.Note], seed: int) -> str:
    """Why this check could pass without having compared its errors. Empty if it cannot."""
    guarded = [
        name
        for name, figure in recorded.load().items()
        if name.startswith(f"{check.case}/{check.part}/") and figure.limit_for([seed]) is not None
    ]
    if not guarded:
        return f"No error of it is recorded for seed {seed}. Add --record."
    required = {name for name in guarded if not name.endswith(NEEDS_PEER)}
    if missing := required - {each.name for each in notes}:
        return f"It did not measure {', '.join(sorted(missing))}."
    return ""


def run_one(name: str, options: Namespace) -> bool:
    """Run a check and keep its notes. Returns whether it ran as it should."""
    check, start = CHECKS[name], time.perf_counter()
    if check.file is not None and not (options.data / check.file).exists():
        print(f"{name}: skipped, because {check.file} is not in {options.data}.", flush=True)
        return True
    notes, fault = measure(check, options)
    recorded.NOTES.extend(notes)
    if not fault and not options.record:
        fault = gap_in_guard(check, notes, options.seed)
    outcome = f"FAILED. {fault}" if fault else "measured"
    print(f"{name} ({time.perf_counter() - start:.0f} s): {outcome}", flush=True)
    return not fault


def run(options: Namespace) -> None:
    names = chosen(options, CHECKS)
    with ThreadPoolExecutor(options.jobs) as pool:
        ran = list(pool.map(partial(run_one, options=options), names))
    if failed := [name for name, has_run in zip(names, ran, strict=True) if not has_run]:
        sys.exit(f"Failed: {', '.join(failed)}")
