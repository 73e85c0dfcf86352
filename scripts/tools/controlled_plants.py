"""Random plants with several inputs, for the controller's optimality and speed."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, minimize

import lran_lightning as lran

LIMIT, RATE, INPUT_WEIGHT, CHANGE_WEIGHT = 1.0, 0.2, 0.05, 0.1
HORIZON, MOVES = 30, 8


class RandomPlant:
    """x_next = x A + u B + curvature tanh(x W), with three inputs and lightly damped modes."""

    def __init__(self, states: int, seed: int, curvature: float = 0.0) -> None:
        self.rng = rng = np.random.default_rng(seed)
        A, self.W = rng.standard_normal((2, states, states)) / states**0.5
        self.A = 0.95 * A / np.abs(np.linalg.eigvals(A)).max()
        self.B, self.curvature = 0.3 * rng.standard_normal((3, states)), curvature

    def step(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x @ self.A + u @ self.B + self.curvature * np.tanh(x @ self.W)

    def run(self, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The states that each row of the inputs leads to."""
        return np.stack([x := self.step(x, u) for u in inputs])

    def records(self, noise: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """States and inputs. The sensors' noise is a share of each state's spread."""
        inputs = self.rng.uniform(-LIMIT, LIMIT, (20, 60, 3)).repeat(3, 0)
        start = self.rng.standard_normal((60, len(self.A)))
        states = np.concatenate([start[None], self.run(start, inputs[:-1])]).swapaxes(0, 1)
        states += noise * states.std((0, 1)) * self.rng.standard_normal(states.shape)
        return states, inputs.swapaxes(0, 1)

    def references(self, count: int, length: int) -> np.ndarray:
        """Steps between the steady states of random inputs."""
        levels = self.rng.uniform(-LIMIT, LIMIT, (count, 3))
        rests = self.run(np.zeros((count, len(self.A))), np.tile(levels, (300, 1, 1)))[-1]
        return rests.repeat(length, 0)


def _exact(plant: RandomPlant) -> Callable[..., np.ndarray]:
    """The quadratic program of the true plant, by SciPy. The third input is a disturbance."""
    size = 2 * MOVES
    held = np.eye(size).reshape(size, MOVES, 2)[:, np.arange(HORIZON).clip(max=MOVES - 1)]
    plans = np.pad(held, ((0, 0), (0, 0), (0, 1))).swapaxes(0, 1)
    responses = plant.run(np.zeros((size, len(plant.A))), plans).swapaxes(0, 1).reshape(size, -1)
    held, changes = held.reshape(size, -1), np.eye(size) - np.eye(size, k=-2)
    H = responses @ responses.T + INPUT_WEIGHT * held @ held.T + CHANGE_WEIGHT * changes.T @ changes
    scale = H.diagonal().max()

    def control(
        x: np.ndarray, wanted: np.ndarray, last: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        free = plant.run(x, np.pad(known[:, None], ((0, 0), (2, 0))))
        before = np.pad(last[:2], (0, size - 2))
        f = responses @ (free - wanted).ravel() - CHANGE_WEIGHT * changes.T @ before
        found = minimize(
            lambda u: ((u @ H @ u / 2 + f @ u) / scale, (H @ u + f) / scale),
            np.tile(last[:2], MOVES),
            jac=True,
            method="SLSQP",
            bounds=[(-LIMIT, LIMIT)] * size,
            constraints=LinearConstraint(changes, before - RATE, before + RATE),
            options={"ftol": 1e-13, "maxiter": 500},
        )
        return np.append(found.x[:2], known[0])

    return control


def excess_cost(seed: int, noise: float) -> float:
    """Of the closed loop on a fitted model, above that of the exact quadratic program."""
    plant = RandomPlant(6, seed)
    states, inputs = plant.records(noise)
    mpc = lran.MPC(
        lran.DMD(6).fit(states, inputs=inputs),
        HORIZON,
        input_weight=INPUT_WEIGHT,
        input_bounds=(-LIMIT, LIMIT),
        change_weight=CHANGE_WEIGHT,
        rate_bounds=(-RATE, RATE),
        control_horizon=MOVES,
        disturbances=[2],
    )
    references, disturbance = plant.references(3, 25), 0.5 * np.sin(np.arange(75 + HORIZON) / 7)

    def cost(control: Callable[..., np.ndarray]) -> float:
        x, last, total = np.zeros(6), np.zeros(3), 0.0
        for k, wanted in enumerate(references):
            u = control(x, wanted, last, disturbance[k : k + HORIZON])
            x, change, last = plant.step(x, u), (u - last)[:2], u
            total += ((x - wanted) ** 2).sum()
            total += INPUT_WEIGHT * u[:2] @ u[:2] + CHANGE_WEIGHT * change @ change
        return total

    return cost(lambda x, *others: mpc(x[None], *others)) / cost(_exact(plant)) - 1


def step_times(seed: int, verbose: bool) -> Iterator[tuple[str, list[float]]]:
    """For each kind of model, the CPU seconds of 500 steps with bounds on inputs and rates."""
    plant = RandomPlant(30, seed, curvature=0.05)
    (states, inputs), references = plant.records(), plant.references(10, 50)
    # The time depends on a model's size and form, so a short training is enough.
    short: dict[str, Any] = {"latent_dim": 30, "delays": 1, "max_steps": 100}
    short |= {"seed": seed, "verbose": verbose}
    models = {
        "dmd": lambda: lran.DMD(30).fit(states, inputs=inputs),
        "lran": lambda: lran.fit(states, inputs=inputs, dynamics="linear", **short),
        "nonlinear": lambda: lran.fit(
            states, inputs=inputs, operator=lran.NonlinearOperator(), **short
        ),
    }
    for name, fit in models.items():
        limits: dict[str, Any] = {"input_bounds": (-LIMIT, LIMIT), "rate_bounds": (-RATE, RATE)}
        mpc = lran.MPC(fit(), HORIZON, change_weight=CHANGE_WEIGHT, **limits)
        x, u, seconds = np.zeros(30), np.zeros(3), []
        for wanted in references:
            start = time.process_time()
            u = mpc(x[None], wanted, u)
            seconds.append(time.process_time() - start)
            x = plant.step(x, u)
        yield name, seconds
