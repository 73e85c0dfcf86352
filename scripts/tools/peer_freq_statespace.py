"""freq-statespace for `peer_plants`, with the settings that its author gives for each record.

Those of the Silverbox are from its README, and those of the mirror from the baseline in
merijnfloren/fsm-benchmark-data. Only the stop differs: the last stage ends when the time is up.
"""

import itertools
import time
from typing import Any

import freq_statespace as fss
import jax
import numpy as np
import optimistix as optx
from jax.experimental import io_callback

from tools.peer_plants import Simulation

PERIOD = 8192  # Of the multisines in both records.
MOST_ITERATIONS = 10_000


def _until(deadline: float, solver: Any, **tolerances: float) -> Any:
    """The solver, which also stops at this CPU time. Restarts would cost it what it has learned."""

    checks = itertools.count()

    def is_late() -> np.bool_:
        has_stepped = next(checks) > 0  # The library needs one step at least.
        return np.bool_(has_stepped and time.process_time() > deadline)

    class Timed(solver):
        def terminate(self, *arguments: Any, **named: Any) -> Any:
            converged, result = super().terminate(*arguments, **named)
            return converged | io_callback(is_late, jax.ShapeDtypeStruct((), bool)), result

    return Timed(**tolerances)


def _spectra(y: list[np.ndarray], u: list[np.ndarray], lines: np.ndarray, dt: float) -> Any:
    """Each record is one period of one realisation, and `lines` are the excited harmonics."""
    inputs, outputs = (np.stack(records, axis=2)[..., None] for records in (u, y))
    return fss.create_data_object(inputs, outputs, lines, 1 / dt)


def _silverbox(y: np.ndarray, u: np.ndarray, dt: float, deadline: float) -> Any:
    """Two states and a cubic, on six whole periods. Each follows a pause and a transient."""
    periods = [slice(first, first + PERIOD) for first in 164 + (PERIOD + 500) * np.arange(6)]
    odd_lines = np.arange(1, 2684, 2)
    data = _spectra([y[rows] for rows in periods], [u[rows] for rows in periods], odd_lines, dt)
    linear = fss.lin.optimize(fss.lin.subspace_id(data, 2), data, print_every=0)
    cubic = fss.static.basis.Polynomial(1, degree=3)
    start = fss.nonlin.inference_and_learning(linear, data, cubic, 1, print_every=0)
    solver = _until(deadline, optx.LevenbergMarquardt, rtol=1e-3, atol=1e-6)
    return fss.nonlin.optimize(start, data, solver=solver, max_iter=MOST_ITERATIONS, print_every=0)


def _mirror(y: list[np.ndarray], u: list[np.ndarray], dt: float, deadline: float, seed: int) -> Any:
    """28 states, and two layers of 64 units from 16 signals to 8."""
    lines_below_3_khz = np.arange(1, round(3000 * dt * PERIOD))
    data = _spectra(y, u, lines_below_3_khz, dt)
    tolerances = {"rtol": 1e-3, "atol": 1e-5}
    shared = {"freq_weighting": False, "print_every": 0}
    linear = fss.lin.subspace_id(data, 28, freq_weighting=False)
    linear = fss.lin.optimize(linear, data, solver=optx.BFGS(**tolerances), max_iter=5000, **shared)
    network = fss.static.NeuralNetwork(16, 8, 2, 64, jax.nn.relu, seed=seed)
    start, solver = fss.nonlin.connect(linear, network), _until(deadline, optx.BFGS, **tolerances)
    return fss.nonlin.optimize(start, data, solver=solver, max_iter=MOST_ITERATIONS, **shared)


def fit(
    name: str, y: list[np.ndarray], u: list[np.ndarray], dt: float, deadline: float, seed: int
) -> Simulation:
    if name == "silverbox":
        model = _silverbox(y[0], u[0], dt, deadline)
    else:
        model = _mirror(y, u, dt, deadline, seed)
    return lambda inputs: np.asarray(model.simulate(inputs)[0])
