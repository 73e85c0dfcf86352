"""jax-sysid for `peer_plants`: its linear model, and then a residual network that starts from it.

It has no stop by time. So it trains in rounds of L-BFGS, and the round that validates best is kept.
"""

import atexit
import copy
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import LinearModel, Model

from tools.peer_plants import Simulation, settled_error

UNITS = 16
FIRST_ROUND, GROWTH = 10, 5  # Evaluations of the loss. Few rounds, as each forgets the curvature.

Records = list[tuple[np.ndarray, np.ndarray]]


@dataclass
class Recipe:
    """The states, and the linear model's rows in each of its records and its share of the time."""

    states: int
    linear_rows: int
    linear_share: float


RECIPES = {"silverbox": Recipe(3, 10_000, 0.1), "mirror": Recipe(28, 2048, 0.6)}


def _layer(x: Any, u: Any, linear: Any, inner: Any, shift: Any, outer: Any) -> Any:
    both = jnp.hstack([x, u])
    return linear @ both + outer @ jnp.tanh(inner @ both + shift)


def _step(x: Any, u: Any, weights: list[Any]) -> Any:
    return _layer(x, u, *weights[:4])


def _output(x: Any, u: Any, weights: list[Any]) -> Any:
    return _layer(x, u, *weights[4:])


def _residual_network(linear: Any, seed: int) -> Any:
    """At first it equals the linear model."""
    A, B, C, D = linear.ssdata()
    rng, weights = np.random.default_rng(seed), []
    for matrix in np.hstack([A, B]), np.hstack([C, D]):
        inner = 0.6 * rng.standard_normal((UNITS, matrix.shape[1])) / matrix.shape[1] ** 0.5
        weights += [matrix, inner, 0.3 * rng.standard_normal(UNITS), np.zeros((len(matrix), UNITS))]
    model = Model(linear.nx, linear.ny, linear.nu, state_fcn=_step, output_fcn=_output)
    model.init(params=weights)
    return model


def _split(records: Records) -> tuple[Records, Records]:
    """For training and validation. One record is cut, and the mirror gives one of each level.

    On all of the mirror's records, the time would allow only some dozens of steps.
    """
    if len(records) == 1:
        ((y, u),) = records
        cut = int(0.85 * len(y))
        return [(y[:cut], u[:cut])], [(y[cut:], u[cut:])]
    size = len(records) // 3
    return records[::size], records[size - 1 :: size]


def _train(model: Any, records: Records, error: Callable[[Any], float], deadline: float) -> Any:
    """The best of the model and its rounds. The last round is cut to end at about the deadline."""
    # The README's penalties of 1e-4 and more exceed the squared errors that these records allow.
    model.loss(rho_x0=1e-8, rho_th=1e-10)
    best, lowest, evaluations = copy.deepcopy(model), error(model), FIRST_ROUND
    while evaluations >= FIRST_ROUND:
        start = time.process_time()
        model.optimization(adam_epochs=0, lbfgs_epochs=evaluations, iprint=-1, memory=50)
        model.fit([y for y, _ in records], [u for _, u in records])
        if (reached := error(model)) < lowest:
            best, lowest = copy.deepcopy(model), reached
        now = time.process_time()
        print(f"{evaluations} evaluations in {now - start:.1f} s: {reached:.3g} on validation data")
        affordable = evaluations * (deadline - now) / (now - start)
        evaluations = int(min(GROWTH * evaluations, affordable))
    return best


def fit(
    name: str, y: list[np.ndarray], u: list[np.ndarray], dt: float, deadline: float, seed: int
) -> Simulation:
    recipe, start = RECIPES[name], time.process_time()
    jax.config.update("jax_enable_x64", True)
    cache = tempfile.mkdtemp()  # Without it, each round would be compiled anew.
    atexit.register(shutil.rmtree, cache)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    (y_mean, y_std), (u_mean, u_std) = ((x.mean(0), x.std(0)) for x in map(np.vstack, (y, u)))
    scaled = [((a - y_mean) / y_std, (b - u_mean) / u_std) for a, b in zip(y, u, strict=True)]
    training, validation = _split(scaled)

    def simulation(model: Any) -> Simulation:
        return lambda inputs: np.asarray(model.predict(np.zeros(recipe.states), inputs)[0])

    def error(model: Any) -> float:
        errors = [settled_error(name, simulation(model), *record, 0) for record in validation]
        return float(np.mean(errors))

    # Its start knows nothing of the data and needs many steps, so those are taken on few rows.
    short = [(a[: recipe.linear_rows], b[: recipe.linear_rows]) for a, b in training]
    linear = LinearModel(recipe.states, len(y_mean), len(u_mean), feedthrough=True, seed=seed)
    linear = _train(linear, short, error, start + recipe.linear_share * (deadline - start))
    best = _train(_residual_network(linear, seed), training, error, deadline)
    return lambda inputs: y_mean + y_std * simulation(best)((inputs - u_mean) / u_std)
