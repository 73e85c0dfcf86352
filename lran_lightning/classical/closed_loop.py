"""Models from single steps, which feedback cannot bias.

A regression of the next snapshot on the past uses no later input, so none can betray a disturbance.
Repeating that step tells what the past says about the future, and the state is the few combinations
that say most of it. This is predictor-based subspace identification.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from math import comb

import numpy as np
import torch

from ..analysis.residuals import prediction_square, step_square
from ..data.checks.feedback import history_needed
from ..data.coordinates import predictor_directions
from ..data.linear_fit import LinearFit, least_squares
from ..data.prepared import PreparedData
from ..model.core import Core
from ..networks.dense import LinearDecoder, LinearEncoder
from ..operators.nonlinear import NonlinearOperator
from ..sizes import Sizes
from .linear_core import linear_core

PAIRS = 20_000
ORDERS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64)
PATIENCE = 4
AHEAD = 20  # Steps of the future that decide what the state is.
DEGREES = (2, 3, 5)
LARGEST_POLYNOMIAL = 6  # States.
ROWS_PER_TERM, MOST_TERMS = 20, 200
EXACT = 1e-14  # Of the variance: smaller errors are rounding.


def _regression(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """With a constant, whose weights are the last row."""
    return least_squares(np.c_[design, np.ones(len(design))], target)


def _criterion(square: float, rows: int, weights: int) -> float:
    """Between Akaike's and the Bayesian one: a weight must gain four times what chance gives."""
    return rows * np.log(square + EXACT) + 4 * weights


class Predictor:
    """The regression of the next snapshot on as many of the newest rows as pay."""

    def __init__(self, data: PreparedData) -> None:
        self.data, pairs = data, data.train.pairs(PAIRS)
        assert pairs.inputs is not None
        self.inputs, self.origin = pairs.inputs[0].numpy(), pairs.x[0].numpy().mean(0)
        self.before, self.after = pairs.x.numpy() - self.origin
        self.features, self.delays = data.train.series.features.shape[1], data.train.delays
        self.newest = slice((self.delays - 1) * self.features, self.delays * self.features)
        series = data.train.series
        assert series.inputs is not None
        lags = history_needed(series.features, series.inputs, series.lengths.tolist(), self.delays)
        self.used = self._columns(lags)
        self.directions = self._directions()

    def _columns(self, lags: int) -> np.ndarray:
        """Those of an embedded snapshot that hold its newest `lags` rows."""
        end, width = self.newest.stop, len(self.origin)
        inputs = (lags - 1) * self.inputs.shape[1]
        return np.r_[end - lags * self.features : end, width - inputs : width]

    def _directions(self) -> np.ndarray:
        """White coordinates of the embedded snapshot, those that foretell most first."""
        before, size = self.before[:, self.used], len(self.used)
        step = _regression(np.c_[before, self.inputs], self.after[:, self.used])[:size]
        output = np.eye(len(self.origin))[self.used, self.newest]
        found = predictor_directions(before, step, output, AHEAD)
        directions = np.zeros((len(self.origin), found.shape[1]))
        directions[self.used] = found
        return directions

    def _output(self, expected: np.ndarray) -> np.ndarray:
        """From the state as it was foretold, which the snapshot's own noise has not entered."""
        return _regression(expected, self.after)

    def linear(self, order: int) -> LinearFit:
        modes = self.directions[:, :order]
        design, order = np.c_[self.before @ modes, self.inputs], modes.shape[1]
        step = _regression(design, self.after @ modes)
        output = self._output(design @ step[:-1] + step[-1])
        origin = self.origin + output[-1]
        shift = output[-1] @ modes
        return LinearFit(origin, modes, step[:order], step[order:], False, output[:-1], shift)

    @torch.no_grad()
    def polynomial(self, order: int, degree: int, affine: bool) -> Core:
        """The same state with a polynomial step."""
        modes = self.directions[:, :order]
        z, u = torch.from_numpy(self.before @ modes), torch.from_numpy(self.inputs)
        sizes = Sizes.of(self.data.preprocessor, modes.shape[1])
        operator = NonlinearOperator(degree, affine=affine)
        encoder, decoder = LinearEncoder(bias=True), LinearDecoder(bias=True)
        with torch.random.fork_rng(devices=[]):
            core = Core(encoder, operator, decoder, sizes).build()
        core.double().settle().eval()
        operator.f.cover(operator.arguments(z, u))
        terms = torch.cat([z[:, :0], *operator.f.products(operator.arguments(z, u))], 1)
        design = torch.cat([terms, z, u], 1).numpy()
        step = _regression(design, self.after @ modes)
        curved, matrix, forcing = np.split(step, np.cumsum([terms.shape[1], sizes.latent]))
        if degree > 1:
            operator.f.polynomial.copy_(torch.from_numpy(curved))
        operator.set_dynamics(matrix, forcing)
        output = self._output(design @ step[:-1] + step[-1])[:, : sizes.decoder_outputs]
        encoder.assign(torch.from_numpy(modes), torch.from_numpy(-self.origin @ modes))
        offset = self.origin[: sizes.decoder_outputs] + output[-1]
        decoder.assign(torch.from_numpy(output[:-1]), torch.from_numpy(offset))
        return core

    def cost(self, core: Core, terms: int = 0) -> float:
        """The prediction error on all known records, with a price on the size.

        The disturbances are most of that error, so the validation data alone could not tell a good
        model from a poor one.
        """
        known, sizes = self.data.known, core.sizes
        square = prediction_square(core, known)
        if square is None:
            return np.inf
        if not core.operator.is_linear:
            # A free run strays from the true state, so its errors hide what a nonlinear term gains.
            square = (square * step_square(core, replace(self.data.train, series=known))) ** 0.5
        weights = sizes.latent * (sizes.features + sizes.inputs + terms)
        return _criterion(square, len(known.features), weights)

    def best_order(self, orders: Iterable[int] = ORDERS) -> int:
        """Of the linear models. The search ends once `PATIENCE` larger ones have gained nothing."""
        costs: dict[int, float] = {}
        for order in sorted({min(order, self.directions.shape[1]) for order in orders}):
            costs[order] = self.cost(linear_core(self.linear(order), self.data))
            best = min(costs, key=costs.__getitem__)
            if sum(tried > best for tried in costs) >= PATIENCE:
                break
        return best


def linear_fit(data: PreparedData, orders: Iterable[int] | None = None) -> LinearFit:
    """The linear model that predicts best."""
    predictor = Predictor(data)
    return predictor.linear(predictor.best_order(orders or ORDERS))


def polynomial_core(data: PreparedData, order: int | None = None) -> Core:
    """The polynomial step that predicts best. It has degree 1 if no higher one pays."""
    predictor = Predictor(data)
    best = predictor.best_order([order] if order else ORDERS)
    linear = predictor.polynomial(best, 1, False)
    costs = {linear: predictor.cost(linear)}
    # A linear model may spend states on imitating a nonlinear plant.
    near = [best] if order else range(1, min(best, LARGEST_POLYNOMIAL) + 1)
    for size, degree, affine in product(near, DEGREES, (True, False)):
        arguments = size if affine else size + data.preprocessor.layout.inputs
        terms = comb(arguments + degree, degree) - arguments - 1
        if terms <= min(MOST_TERMS, len(predictor.inputs) // ROWS_PER_TERM):
            core = predictor.polynomial(size, degree, affine)
            costs[core] = predictor.cost(core, terms)
    return min(costs, key=costs.__getitem__)
