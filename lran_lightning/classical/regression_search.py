"""The settings of a regression, chosen by the skill of its forecasts on validation data.

Each setting has a ladder of values. The search moves along one ladder at a time, first with a small
basis, which is cheap, and enlarges the basis at the end.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np
import torch

from ..analysis.skill import Skill, skill_of
from ..data.defaults import channel_noise
from ..data.pod import modes_for, pod
from ..data.prepared import PreparedData
from ..data.records import main_period, usual_length
from ..data.windows import Series
from ..errors import LRANError
from ..model.core import Core
from ..model.filter_encoder import FilterEncoder
from ..networks.bases import Basis
from . import prediction_error
from .regression import (
    MOST_PAIRS,
    Coordinates,
    RidgeRegression,
    gaussians,
    monomials,
    operator_with,
    regression_core,
)

FEW_CHANNELS = 12  # Up to so many are taken as they are. More are projected on POD modes.
ENERGIES = (0.6, 0.9, 0.99, 0.999, 0.99999)  # The shares that those modes may hold.
WHOLE_FIELD = 0.999  # Modes that hold this share are taken as the whole state, and get no lags.
MOST_STATES = 64
LAGS = (1, 2, 4, 6, 10, 16, 24, 40, 64)
SIZES = (10, 20, 35, 70, 130, 250, 500, 1000, 2000)
FIRST_SIZE, MEDIUM_SIZE = 250, 500  # The other settings are tried at these sizes.
PAIRS_PER_FUNCTION = 2
RIDGES = tuple(10.0**power for power in range(0, -30, -2))
FIRST_RIDGE = 1e-8
STARTS = 32
PERIODS = 4  # Forecasts over so many main periods tell the settings apart...
LEADS = (64, 200)  # ...if that is between so many steps.
# Settings are compared by their skill's gain.
TIE = 0.02  # Unless it is larger by this share, the simpler setting is kept.
WITHIN_REACH = 0.35  # A basis that is behind the other by a larger share is not enlarged fully.

CLEAN = 1e-3  # With less noise over the spread, a filter has nothing to remove.
MOST_FILTERED_STATES = 16
MOST_FILTERED_WEIGHTS = 450
FILTER_HISTORY = 48  # Rows that a filter reads, beyond those of its first state.
LIKELIER = 2e-3  # The gain in log-likelihood for each reading that a larger model must bring.


@dataclass(frozen=True)
class Family:
    """A kind of basis, with the ladder of its one `shape`: a whitening or a width."""

    name: str
    make: Callable[[np.ndarray, int, float], Basis]
    shapes: tuple[float, ...]
    first_shape: float


POLYNOMIAL = Family("monomials", monomials, (0.0, 0.5, 1.0), 0.0)
KERNEL = Family("Gaussians", gaussians, (0.12, 0.25, 0.5, 1.0, 2.0, 4.0), 0.5)


@dataclass(frozen=True)
class Setting:
    family: Family
    rank: int
    lags: int
    size: int
    shape: float


@dataclass
class Regressed:
    """A fitted model, with its skill on validation data."""

    setting: Setting
    core: Core
    skill: Skill
    ridge: float = 0.0

    @property
    def label(self) -> str:
        functions = f"{self.setting.size} {self.setting.family.name}"
        label = f"{self.core.sizes.latent} states and {functions}"
        return f"{label}, filtered" if isinstance(self.core.encoder, FilterEncoder) else label


def climb(
    ladder: Sequence[Any],
    start: Any,
    best: Regressed,
    fit: Callable[[Any], Regressed],
    patience: int = 1,
) -> Regressed:
    """Up the ladder, which runs from simple to complex, until `patience` rungs in a row fail.

    If none was better, down likewise.
    """
    place, first = ladder.index(start), best
    for rungs, margin in (ladder[place + 1 :], TIE), (ladder[:place][::-1], -TIE):
        failures = 0
        for rung in rungs:
            trial = fit(rung)
            if trial.skill.beats(best.skill, margin):
                best, failures = trial, 0
                continue
            failures += 1
            if failures >= patience:
                break
        if best is not first:
            break
    return best


def _modes(training: Series) -> tuple[np.ndarray, list[int], int]:
    """Modes by falling importance, the ranks to try, and the rank from which no lags are."""
    x = np.asarray(training.features[:: 1 + len(training.features) // MOST_PAIRS], np.float64)
    spreads = x.std(0)
    if x.shape[1] <= FEW_CHANNELS and training.outside is None:
        moving = spreads > 1e-12 * spreads.max()
        return np.eye(len(spreads))[:, moving] / spreads[moving], [int(moving.sum())], MOST_STATES
    modes, energy = pod(lambda: [x - x.mean(0)], x.shape[1], min(MOST_STATES, *x.shape))
    ranks = sorted({modes_for(energy, share) for share in ENERGIES})
    whole = max(FEW_CHANNELS, modes_for(energy, WHOLE_FIELD))
    return modes / np.linalg.norm(spreads), ranks, whole


class RegressionSearch:
    """The regressions of these data, within the user's limits."""

    def __init__(
        self,
        data: PreparedData,
        most_delays: int,
        delays: int | None = None,
        latent_dim: int | None = None,
    ) -> None:
        """
        Args:
            most_delays: The longest history that a model may need.
            delays: The history that it must take.
            latent_dim: The size that its state must have.
        """
        training = data.train.series
        self.data, self.delays, self.most_delays = data, delays, delays or most_delays
        self.modes, ranks, whole = _modes(training)
        if latent_dim and len(ranks) > 1:
            ranks = [min(latent_dim, self.modes.shape[1])]
        self.lags: dict[int, list[int]] = {}
        for rank in ranks:
            if latent_dim:
                lags = [latent_dim // rank] if latent_dim % rank == 0 else []
            else:
                lags = [k for k in LAGS if k == 1 or (rank < whole and k * rank <= MOST_STATES)]
            if lags := [k for k in lags if k <= self.most_delays]:
                self.lags[rank] = lags
        if not self.lags:
            raise LRANError("No regression has that latent_dim with these channels and delays.")
        pairs = min(MOST_PAIRS, int((training.lengths - 1).sum()))
        self.sizes = [size for size in SIZES if PAIRS_PER_FUNCTION * size <= pairs] or [SIZES[0]]
        self.leads = int(np.clip(PERIODS * main_period(training), *LEADS))
        self._fitted: dict[Setting, Regressed] = {}

    def _coordinates(self, setting: Setting, series: Series) -> Coordinates:
        return Coordinates.of(series, self.modes[:, : setting.rank], setting.lags)

    def _skill(self, core: Core, data: PreparedData) -> Skill:
        held_out = data.val if len(data.val.of_length(2)) else data.train
        series, training, delays = held_out.series, data.train.series, core.sizes.delays
        found = skill_of(core, series, training, delays, None, STARTS, self.leads, self.leads)
        assert found is not None
        return found

    def _basis(self, setting: Setting, states: np.ndarray) -> Basis:
        return setting.family.make(states, setting.size, setting.shape)

    def _fit(self, setting: Setting, ridge: float) -> Regressed:
        """With the best ridge that can be reached from this one."""
        if setting not in self._fitted:
            data = self.data.with_delays(self.delays or setting.lags)
            coordinates = self._coordinates(setting, data.train.series)
            states, targets = coordinates.pairs()
            basis = self._basis(setting, states)
            regression = RidgeRegression(basis, states, targets)

            def with_ridge(ridge: float) -> Regressed:
                operator = operator_with(basis, regression.weights(ridge))
                core = regression_core(data, coordinates, operator)
                return Regressed(setting, core, self._skill(core, data), ridge)

            self._fitted[setting] = climb(RIDGES, ridge, with_ridge(ridge), with_ridge)
        return self._fitted[setting]

    def _along(
        self, best: Regressed, name: str, ladder: Sequence[Any], patience: int = 1
    ) -> Regressed:
        ridge = best.ridge

        def fit(value: Any) -> Regressed:
            nonlocal ridge
            setting = replace(best.setting, **{name: value})
            if setting.lags not in self.lags[setting.rank]:
                setting = replace(setting, lags=self.lags[setting.rank][-1])
            found = self._fit(setting, ridge)
            ridge = found.ridge  # Neighbours on a ladder need much the same.
            return found

        return climb(ladder, getattr(best.setting, name), best, fit, patience)

    def _small(self, family: Family) -> Regressed:
        """The best coordinates and shape for a small basis."""
        ranks = list(self.lags)
        rank, size = ranks[len(ranks) // 2], min(FIRST_SIZE, self.sizes[-1])
        lags = next((k for k in self.lags[rank] if k * rank > 1), self.lags[rank][0])
        best = self._fit(Setting(family, rank, lags, size, family.first_shape), FIRST_RIDGE)
        best = self._along(best, "rank", ranks)
        # A few lags can be worse than both fewer and more, unless one snapshot tells nearly all.
        patience = (
            5 if best.setting.lags * best.setting.rank < 3 or best.skill.horizon < self.leads else 2
        )
        best = self._along(best, "lags", self.lags[best.setting.rank], patience)
        return self._along(best, "shape", family.shapes)

    def _resized(self, best: Regressed) -> Regressed:
        """A larger basis can use more coordinates and a finer shape, so those are tried again."""
        resized = self._along(best, "size", [size for size in self.sizes if size <= MEDIUM_SIZE])
        if resized is best:
            return best
        best = self._along(resized, "rank", list(self.lags))
        best = self._along(best, "lags", self.lags[best.setting.rank])
        return self._along(best, "shape", best.setting.family.shapes)

    def _enlarged(self, best: Regressed) -> Regressed:
        setting = best.setting
        if setting.size < FIRST_SIZE:
            return best
        larger = [size for size in self.sizes if size > MEDIUM_SIZE]
        enlarged = self._along(best, "size", [setting.size, *larger])
        if enlarged is best:
            return best
        return self._along(enlarged, "rank", [rank for rank in self.lags if rank >= setting.rank])

    @torch.no_grad()
    def plain(self) -> list[Regressed]:
        """The best polynomial and the best kernel regression."""
        found = [self._resized(self._small(family)) for family in (POLYNOMIAL, KERNEL)]
        leader = found[0] if found[0].skill.beats(found[1].skill) else found[1]
        return [
            self._enlarged(own) if own.skill.beats(leader.skill, -WITHIN_REACH) else own
            for own in found
        ]

    def _filtered_settings(self, rank: int) -> Iterator[list[Setting]]:
        """Ladders of settings for a filter, each from simple to complex."""
        room = min(self.most_delays - 1, usual_length(self.data.train.series) // 4)
        lags = [k for k in self.lags[rank] if k * rank <= MOST_FILTERED_STATES and k <= room]
        lags = [k for k in lags if k * rank > 1] or lags
        sizes = [size for size in self.sizes if size * rank <= MOST_FILTERED_WEIGHTS]
        if lags and sizes:
            states = lags[0] * rank
            useful = [size for size in sizes if states + 1 < size <= comb(states + 5, 5)]
            yield [Setting(POLYNOMIAL, rank, lags[0], size, 1.0) for size in useful]
            if rank == 1:  # One sensor's state is plain to see only in a longer stretch.
                lags = lags[-2:]
            yield [Setting(KERNEL, rank, k, sizes[-1], 1.0) for k in lags]

    @torch.no_grad()
    def filtered(self) -> list[Regressed]:
        """The likeliest model that takes the sensors' noise into account, if they have any."""
        rank = max(self.lags)
        training = self._coordinates(Setting(KERNEL, rank, 1, 0, 0), self.data.train.series)
        noise, spreads = channel_noise(training.series), training.series.features.std(0)
        # What any model foretells is no noise.
        missed = [np.nanmedian(found.skill.errors[0]) for found in self._fitted.values()]
        if min([np.linalg.norm(noise) / np.linalg.norm(spreads), *missed]) < CLEAN:
            return []
        noise = np.maximum(noise, CLEAN * spreads)
        known = self.data.val.series if len(self.data.val) else self.data.train.series
        if usual_length(known) <= MOST_FILTERED_STATES + 2 * prediction_error.SETTLING:
            known = self.data.train.series
        if usual_length(known) <= MOST_FILTERED_STATES + 2 * prediction_error.SETTLING:
            return []
        held_out = Series(known.features @ training.modes, known.lengths)
        readings = prediction_error.stretches(held_out, MOST_FILTERED_STATES)
        best, lowest = None, np.inf
        for ladder in self._filtered_settings(rank):
            last = np.inf
            for setting in ladder:
                coordinates = replace(training, lags=setting.lags)
                basis = self._basis(setting, coordinates.pairs()[0])
                fit = prediction_error.fit_to_noisy(coordinates, basis, noise)
                steps = fit.steps(readings)[MOST_FILTERED_STATES - setting.lags :]
                cost = prediction_error.negative_log_likelihood(steps)
                if cost < lowest - LIKELIER:
                    best, lowest = (setting, coordinates, fit), cost
                if not cost < last - LIKELIER:
                    break
                last = cost
        if best is None:
            return []
        setting, coordinates, fit = best
        data = self.data.with_delays(
            self.delays or min(self.most_delays, setting.lags + FILTER_HISTORY)
        )
        own, operator = (operator_with(fit.basis, fit.weights) for _ in range(2))
        modes = torch.tensor(coordinates.modes)
        encoder = FilterEncoder(own, modes, fit.sensors, fit.process * fit.sensors)
        core = regression_core(data, coordinates, operator, encoder)
        return [Regressed(setting, core, self._skill(core, data))]
