"""Free runs of dynamics="auto" over whole test records, against their targets.

Each fit is a process of its own, on one core. See docs/whole-records.md.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import public_records
import systems
from runs import hardware, table
from scipy.special import ellipk

import lran_lightning as lran
from lran_lightning.datamodules import Duffing

# The largest errors that pass: NMTE in per cent without inputs, and RMSE in the case's unit with.
TARGETS: dict[str, tuple[float | None, ...]] = {
    "pendulum": (2,),
    "wake": (2,),
    "sloshing": (2,),
    "beam": (2,),
    "resonance": (2, 2),
    "growing_wake": (2,),
    "swinging": (2, 0.5),
    "silverbox": (0.22, 0.7),
    "emps": (3,),
    "tanks": (0.4,),
    "wiener_hammerstein": (None,),
    "bouc_wen": (None,),
    "short_record": (None,),
    "dead_time": (None,),
    "overflowing_tanks": (None,),
    "duffing": (0.002, 2),
}


def free_run_errors(model: lran.KoopmanModel, case: systems.Case) -> list[float]:
    errors, first = [], case.history or model.delays
    for number, record in enumerate(case.tests):
        inputs = None if case.test_inputs is None else case.test_inputs[number]
        forecast = model.predict(record[:first], len(record) - first, inputs=inputs)
        distance = np.linalg.norm(forecast - record[first:], axis=1)
        if inputs is None:
            errors.append(100 * distance.mean() / np.linalg.norm(record - case.rest, axis=1).max())
        else:
            errors.append(case.unit * np.sqrt((distance**2).mean()))
    return errors


def backbone_error(model: lran.KoopmanModel) -> float:
    """Against a pendulum's elliptic integral, in per cent."""
    curve = model.backbone()
    return 100 * np.abs(curve.frequencies * 4 * ellipk(np.sin(curve.amplitudes / 2) ** 2) - 1).max()


def duffing(seed: int) -> tuple[lran.KoopmanModel, list[float]]:
    """The pooled error over 160 steps, and the equilibria's worst eigenvalue in per cent."""
    records = Duffing(count=2000).trajectories().train
    model = lran.fit(records, dt=0.25, dynamics="nonlinear", seed=seed, verbose=False)
    test, first = Duffing(count=2000, snapshots=161, seed=1).trajectories().test, model.delays
    missed = model.predict(test[:, :first], 161 - first) - test[:, first:]
    found = sorted(model.equilibria(), key=lambda equilibrium: equilibrium.state[0])
    exact = [-0.25 + 1.3919411j, 0.7807764, -0.25 + 1.3919411j]
    rates = np.array([each.spectrum.continuous[0] for each in found])
    worst = 100 * np.abs(rates / exact - 1).max() if len(found) == 3 else np.inf
    return model, [(missed**2).sum() / (test[:, first:] ** 2).sum(), worst]


def measure(name: str, seed: int, data: Path) -> dict[str, Any]:
    start = time.process_time()
    if name == "duffing":
        model, errors = duffing(seed)
    else:
        public = hasattr(public_records, name)
        case = getattr(public_records, name)(data) if public else getattr(systems, name)()
        start, options = time.process_time(), {"inputs": case.inputs, "max_delays": case.history}
        model = lran.fit(
            case.train, dt=case.dt, dynamics="auto", seed=seed, verbose=False, **options
        )
        errors = free_run_errors(model, case) + (
            [backbone_error(model)] if name == "swinging" else []
        )
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    label = f"{model.settings.get('chosen', model.method)}; {model.delays} delays"
    return {
        "errors": errors,
        "seconds": time.process_time() - start,
        "memory": memory,
        "model": label,
    }


def in_a_process(name: str, seed: int, data: Path) -> dict[str, Any]:
    command = [sys.executable, __file__, str(data), "--only", name, "--child", str(seed)]
    done = subprocess.run(
        command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.PIPE, check=True
    )
    print(name, seed, done.stdout.decode(), end="", file=sys.stderr, flush=True)
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the public files")
    parser.add_argument("--only", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1, help="fits at a time")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child is not None:
        warnings.simplefilter("ignore")
        print(json.dumps(measure(arguments.only[0], arguments.child, arguments.data)))
        return
    jobs = [(name, seed) for name in arguments.only for seed in range(arguments.seeds)]
    with ThreadPoolExecutor(arguments.jobs) as pool:
        results = list(pool.map(lambda job: in_a_process(job[0], job[1], arguments.data), jobs))
    rows, missed = [], []
    for name in arguments.only:
        own = [result for job, result in zip(jobs, results, strict=True) if job[0] == name]
        for number, target in enumerate(TARGETS[name]):
            errors = [result["errors"][number] for result in own]
            missed += [name] * (target is not None and not median(errors) <= target)
            costs = (max(result[key] for result in own) for key in ("seconds", "memory"))
            rows.append(
                (
                    name,
                    median(errors),
                    f"{min(errors):.3g} to {max(errors):.3g}",
                    target or "",
                    *costs,
                    own[0]["model"],
                )
            )
    header = "Case", "Median", "Range", "Target", "Most CPU seconds", "Most GB", "Model of seed 0"
    table(f"Whole records, on one of {hardware()}", header, rows)
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
