"""Time and memory at ten times the records' length and number, and the speed of a free run."""

import time
from argparse import Namespace

import numpy as np
from tools import systems
from tools.recorded import note
from tools.runs import chosen, hardware, in_a_process, peak_memory, table

import lran_lightning as lran
from lran_lightning.datamodules.solvers.ode import integrate

SIZES = (10, 1000), (10, 10_000), (100, 1000)  # The number of records, and their length.
DRIVEN_ROWS = 10_000, 100_000
KINDS = "linear", "normal_form", "nonlinear", "auto"


def _ring_downs(count: int, length: int) -> np.ndarray:
    """Of a pendulum whose damping makes each record end at a fifth of its amplitude."""
    rng, damping = np.random.default_rng(0), 16 / length

    def rate(x: np.ndarray, _: int) -> np.ndarray:
        return np.stack([x[1], -np.sin(x[0]) - damping * x[1]])

    states = integrate(rate, rng.uniform(-1, 1, (count, 2)), 0.2, length)
    return states + 1e-3 * rng.standard_normal(states.shape)


def measure(dynamics: str, count: int, length: int) -> tuple[float, float]:
    """The seconds and the gigabytes of a fit."""
    records, start = _ring_downs(count, length), time.perf_counter()
    lran.fit(records, dt=0.2, dynamics=dynamics, verbose=False)
    return time.perf_counter() - start, peak_memory()


def driven(rows: int) -> tuple[float, float]:
    """Likewise, for `auto` on the first rows of the Wiener-Hammerstein plant."""
    case = systems.wiener_hammerstein()
    assert case.inputs is not None
    states, inputs, start = case.train[0][:rows], case.inputs[0][:rows], time.perf_counter()
    lran.fit([states], inputs=[inputs], dynamics="auto", max_delays=case.history, verbose=False)
    return time.perf_counter() - start, peak_memory()


def free_run(**form: int) -> float:
    records = _ring_downs(10, 300)
    operator = lran.NonlinearOperator(**form)  # type: ignore[arg-type]
    model = lran.fit(
        records, dynamics="nonlinear", operator=operator, latent_dim=2, max_steps=10, verbose=False
    )
    start = time.perf_counter()
    model.predict(records[0, : model.delays], 100_000)
    return time.perf_counter() - start


def run(options: Namespace) -> None:
    names = chosen(options, [*KINDS, "driven", "free_run"])
    if kinds := [name for name in names if name in KINDS]:
        jobs = [(kind, *size) for kind in kinds for size in SIZES]
        found = in_a_process(measure, jobs, options.jobs)
        rows = [(*job, *costs) for job, costs in zip(jobs, found, strict=True)]
        for kind, count, length, seconds, memory in rows:
            note(f"growth/{kind}/{count}x{length}/seconds", seconds, 0)
            note(f"growth/{kind}/{count}x{length}/gb", memory, 0)
        table(f"A fit, on {hardware()}", ["`dynamics`", "Records", "Length", "Seconds", "GB"], rows)
    if "driven" in names:
        found = in_a_process(driven, [(count,) for count in DRIVEN_ROWS], options.jobs)
        rows = [(count, *costs) for count, costs in zip(DRIVEN_ROWS, found, strict=True)]
        for count, seconds, memory in rows:
            note(f"growth/driven/{count}/seconds", seconds, 0)
            note(f"growth/driven/{count}/gb", memory, 0)
        table("A driven plant", ["Rows", "Seconds", "GB"], rows)
    if "free_run" in names:
        steps = [("cubic", free_run(degree=3)), ("network", free_run(width=16))]
        for name, seconds in steps:
            note(f"growth/free_run/{name}/seconds", seconds, 0)
        table("A free run of 100,000 steps", ["Step", "Seconds"], steps)
