"""What a plant does under inputs that are held."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from . import qp
from .planner import Constraints
from .plant import Plant, differences

RIDGE = 1e-5  # Draws an input that the outputs say nothing about to the middle of its range.
TOLD_APART = (
    0.01  # Inputs are, if their weakest combination has this share of the strongest effect.
)
# In the search for a steady state, every mode decays by this much in a step. So an integrator has
# a large gain, and a quantity that no input moves keeps its value.
LEAK = 1e-4
LINEAR_ITERATIONS, ITERATIONS = 3, 25
SHRINK = 0.7  # Of the inputs' trust region in each iteration, so that they settle at an extremum.
CONVERGED = 1e-3  # Of the features' ranges.


class Rest(NamedTuple):
    """The inputs that hold a plant at a snapshot.

    Attributes:
        departure: How far the model still moves from there, as a share of the training range.
        unique: Whether no other inputs would do as well.
    """

    inputs: np.ndarray
    departure: float
    unique: bool


def widths(spans: np.ndarray) -> np.ndarray:
    """Spans to divide by."""
    return np.where(spans > 0, spans, 1.0)


def holding_inputs(plant: Plant, features: np.ndarray, known: np.ndarray) -> Rest:
    """Complete the inputs that are NaN in `known`, so that the plant rests at these features."""
    delays, unknown = plant.core.sizes.delays, np.isnan(known)
    middle, span = plant.input_range.mean(0), widths(np.ptp(plant.input_range, axis=0))

    def inputs(offsets: np.ndarray) -> np.ndarray:
        row = known.copy()
        row[unknown] = middle[unknown] + span[unknown] * offsets
        return row

    def residuals(offsets: np.ndarray, steps: int) -> np.ndarray:
        u = inputs(offsets)
        x = torch.from_numpy(np.concatenate([np.tile(features, delays), np.tile(u, delays - 1)]))
        path = plant.run(x[None], plant.core.encode(x[None]), np.tile(u, (1, steps, 1)))[0][0]
        departures = np.nan_to_num((path - features) / widths(plant.spans)).clip(-1e50, 1e50)
        return np.concatenate([departures.ravel(), RIDGE * offsets])

    # An unstable plant leaves its rest under any wrong input, so a short run finds the start.
    count = int(unknown.sum())
    short = least_squares(residuals, np.zeros(count), args=(delays + 1,), gtol=None)
    found = least_squares(residuals, short.x, args=(delays + plant.horizon,), gtol=None)
    effects = np.linalg.svd(found.jac, compute_uv=False)
    unique = effects[-1] > max(TOLD_APART * effects[0], 10 * RIDGE)
    return Rest(inputs(found.x), float(np.abs(found.fun[:-count]).max()), bool(unique))


def step_responses(plant: Plant, steps: int) -> np.ndarray:
    """`(count, steps, features)`: the paths with each steered input at the ends of its range.

    The others stand in the middle of theirs. The first path has all of them there.
    """
    low, high = plant.input_range
    middle = plant.forecast[0].copy()
    middle[plant.steered] = (low + high)[plant.steered] / 2
    levels = [middle]
    for place in plant.steered:
        for end in low, high:
            levels.append(middle.copy())
            levels[-1][place] = end[place]
    return plant.run(plant.x, plant.z, np.repeat(np.stack(levels)[:, None], steps, 1))[0]


def _held_step(plant: Plant, z: Tensor, u: Tensor) -> Tensor:
    """The latent state after a step, or after a whole interval of re-encoding."""
    core = plant.core
    if not plant.every:
        return core.operator.step(z, u)
    end = core.advance(z, plant.every, u.expand(plant.every, -1, -1))[-1]
    past = u.repeat(1, core.sizes.delays - 1)
    return core.encode(torch.cat([core.decode(core.seen(end, u)), past], 1))


def nearest_steady_state(
    plant: Plant, Q: np.ndarray, constraints: Constraints, target: np.ndarray, moves: np.ndarray
) -> np.ndarray | None:
    """The features nearest the target at which the plant can rest; None if the search fails.

    They are infinite if it cannot rest anywhere within the state bounds.
    Gauss-Newton starts where these moves lead. The disturbances keep their last forecast.
    """
    size, steered = plant.core.sizes.latent, plant.steered
    z = plant.predict(moves[None]).z[0, -1].numpy()
    u = plant.plans(moves[None])[0, -1]

    def step_and_features(rows: Tensor) -> Tensor:
        z, u = rows[:, :size], rows[:, size:]
        return torch.cat([_held_step(plant, z, u), plant.features(plant.core.seen(z, u))], 1)

    span = widths(np.ptp(plant.input_range, axis=0))[steered]
    radius = np.full(len(steered), np.inf) if plant.is_linear else span
    for _ in range(LINEAR_ITERATIONS if plant.is_linear else ITERATIONS):
        point = torch.from_numpy(np.concatenate([z, u]))[None]
        values, J = (part[0].numpy() for part in differences(step_and_features, point))
        if not np.isfinite(J).all():
            return None
        K, C = J[:size, :size], J[:size, size:]
        B, D = J[size:, :size][steered], J[size:, size:][steered]
        # At rest, dz = dz K + du B + (step - z). So dz = settling + du gain.
        right = np.vstack([values[:size] - z, B])
        solved = np.linalg.solve(((1 + LEAK) * np.eye(size) - K).T, right.T).T
        settling, gain = solved[0], solved[1:]
        features = values[size:] + plant.bias
        settled, G = features + settling @ C, gain @ C + D

        input_room = (constraints.inputs - u[steered]).clip(-radius, radius)
        state_room = constraints.states - settled @ constraints.selection
        A, bounds = (G @ constraints.selection).T, np.hstack([input_room, state_room])
        du = qp.solve(G @ Q @ G.T, G @ Q @ (settled - target), A, bounds)
        if du is None:
            return np.full_like(target, np.inf) if plant.is_linear and len(A) else None
        nearest = settled + du @ G
        if (np.abs(nearest - features) <= CONVERGED * widths(plant.spans)).all():
            return nearest
        z = z + settling + du @ gain
        u[steered] += du
        radius = SHRINK * radius
    # A linear plant that has not settled by now drifts away, whatever the inputs do.
    return nearest if plant.is_linear else None
