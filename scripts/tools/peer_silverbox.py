"""jax-sysid on the Silverbox for a given wall time.

In an environment that has it, from scripts/: python -m tools.peer_silverbox FOLDER SECONDS

Its linear fit comes first. A residual network is then trained in rounds of L-BFGS until the time is
up, and the round with the lowest validation error is tested.
"""

import argparse
import copy
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import LinearModel, Model

from tools.public_records import silverbox

STATES, UNITS, ROUND = 3, 16, 250


def _layer(x: Any, u: Any, linear: Any, inner: Any, shift: Any, outer: Any) -> Any:
    both = jnp.hstack([x, u])
    return linear @ both + outer @ jnp.tanh(inner @ both + shift)


def step(x: Any, u: Any, weights: list[Any]) -> Any:
    return _layer(x, u, *weights[:4])


def output(x: Any, u: Any, weights: list[Any]) -> Any:
    return _layer(x, u, *weights[4:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("seconds", type=float)
    parser.add_argument("--seed", type=int, default=0)
    arguments, start = parser.parse_args(), time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    case, rng = silverbox(arguments.data), np.random.default_rng(arguments.seed)
    assert case.inputs and case.test_inputs and case.history
    known = case.train[0], case.inputs[0]
    y, u = ((x - x.mean()) / x.std() for x in known)
    cut = int(0.85 * len(y))

    def rmse(model: Any, y: np.ndarray, u: np.ndarray) -> float:
        """It starts at rest, so it gets 300 samples to settle where ours has a history of 50."""
        missed = (model.predict(np.zeros(STATES), u)[0] - y)[300:]
        return float(np.nan_to_num(1e3 * known[0].std() * np.sqrt(np.mean(missed**2)), nan=np.inf))

    linear = LinearModel(STATES, 1, 1, feedthrough=True)
    linear.loss(rho_x0=1e-6, rho_th=1e-8)
    linear.optimization(adam_epochs=0, lbfgs_epochs=200, iprint=-1)
    linear.fit(y[:10_000], u[:10_000])
    A, B, C, D = linear.ssdata()
    weights = []
    for matrix in np.hstack([A, B]), np.hstack([C, D]):
        inner = 0.3 * rng.standard_normal((UNITS, STATES + 1))
        weights += [matrix, inner, 0.3 * rng.standard_normal(UNITS), np.zeros((len(matrix), UNITS))]
    model = Model(STATES, 1, 1, state_fcn=step, output_fcn=output)
    model.init(params=weights)
    model.loss(rho_x0=1e-8, rho_th=1e-10)
    best, lowest = copy.deepcopy(model), np.inf
    while time.perf_counter() - start < arguments.seconds:
        model.optimization(adam_epochs=0, lbfgs_epochs=ROUND, iprint=-1, memory=50)
        model.fit(y[:cut], u[:cut])
        if (error := rmse(model, y[cut:], u[cut:])) < lowest:
            best, lowest = copy.deepcopy(model), error
    seconds = time.perf_counter() - start
    tests = [
        rmse(best, *((x - k.mean()) / k.std() for x, k in zip(test, known, strict=True)))
        for test in zip(case.tests, case.test_inputs, strict=True)
    ]
    print(f"multisine {tests[0]:.3g} mV, arrow {tests[1]:.3g} mV, {seconds:.0f} s")


if __name__ == "__main__":
    main()
