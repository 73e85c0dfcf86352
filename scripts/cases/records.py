"""Free runs of dynamics="auto" over whole test records, against their targets."""

import time
from argparse import Namespace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy.special import ellipk
from tools import public_records, systems
from tools.recorded import note, note_error
from tools.runs import chosen, hardware, in_a_process, peak_memory, table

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
    "silverbox": (0.21, 0.40),
    "emps": (2.6,),
    "tanks": (0.30,),
    "mirror": (0.095, 0.14, 0.19),
    "pick_and_place": (10,),  # 100 less the FIT.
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
            rmse = np.sqrt(((forecast - record[first:]) ** 2).mean(0))
            errors.append(case.unit * rmse.mean())
    return np.reshape(errors, (case.groups or len(errors), -1)).mean(1).tolist()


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


def measure(name: str, seed: int, data: str, verbose: bool) -> dict[str, Any]:
    start = time.perf_counter()
    if name == "duffing":
        model, errors = duffing(seed)
    else:
        public = hasattr(public_records, name)
        case = getattr(public_records, name)(Path(data)) if public else getattr(systems, name)()
        start, own = time.perf_counter(), {"inputs": case.inputs, "max_delays": case.history}
        model = lran.fit(case.train, dt=case.dt, dynamics="auto", seed=seed, verbose=verbose, **own)
        errors = free_run_errors(model, case)
        errors += [backbone_error(model)] if name == "swinging" else []
    label = f"{model.settings.get('chosen', model.method)}; {model.delays} delays"
    seconds = time.perf_counter() - start
    return {"errors": errors, "seconds": seconds, "memory": peak_memory(), "model": label}


def run(options: Namespace) -> None:
    names, seeds = chosen(options, TARGETS), range(options.seed, options.seed + options.seeds)
    shared = str(options.data.absolute()), options.verbose
    jobs = [(name, seed, *shared) for name in names for seed in seeds]
    results = list(in_a_process(measure, jobs, options.jobs))
    for (name, seed, *_), result in zip(jobs, results, strict=True):
        for number, error in enumerate(result["errors"], start=1):
            note_error(f"records/{name}/error{number}", error, seed)
        note(f"records/{name}/seconds", result["seconds"], seed)
        note(f"records/{name}/model", result["model"], seed)
    rows, missed = [], []
    for name in names:
        own = [result for job, result in zip(jobs, results, strict=True) if job[0] == name]
        for number, target in enumerate(TARGETS[name]):
            errors = [result["errors"][number] for result in own]
            if target is not None and not median(errors) <= target:
                missed.append(name)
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
    header = "Case", "Median", "Range", "Target", "Most seconds", "Most GB", "First seed's model"
    table(f"Whole records, on {hardware()}", header, rows)
    if missed:  # The recorded figures decide whether the case fails.
        print(f"Above the target: {', '.join(missed)}")
