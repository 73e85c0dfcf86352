"""`dynamics="auto"`: every kind of model on the same data, and the choice among them."""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from ..analysis.bands import bands_of
from ..analysis.free_runs import BLOWN_UP, FOLLOWS, judge
from ..classical.balanced import Balanced
from ..data.defaults import noise_floor
from ..data.prepared import PreparedData
from ..data.records import continues
from ..errors import Interrupted, LRANError
from ..metrics import pooled_error
from ..model import packing, storage
from ..model.koopman import KoopmanModel, method_name
from ..model.reencoding import choose_reencoding, reencoded
from ..training import checkpoints, presets
from ..workers import Task, side_by_side
from .trials import EXACT, HOPELESS, TIE, Race, Trial, best_of

SIMPLEST_FIRST = ("dmd_small", "dmd", "subspace", "normal_form", "nonlinear", "lran", "kdmd")
HOPELESS_LRAN = 5  # Times the best error, after a fifth of its training.


@dataclass
class Candidate:
    """A model with its validation errors: of free runs, and pooled over the horizon."""

    name: str
    label: str
    model: KoopmanModel
    every: int | None
    error: float
    short_error: float

    @classmethod
    def of(
        cls,
        name: str,
        label: str,
        model: KoopmanModel,
        data: PreparedData,
        every: int | None = None,
    ) -> "Candidate":
        own = data.with_delays(model.delays)
        short = pooled_error(reencoded(model.core, every), own.val, 1000)
        return cls(name, label, model, every, judge(model.core, own, every), short)

    def row(self) -> dict[str, Any]:
        sizes = {"latent_dim": self.model.latent_dim, "delays": self.model.delays}
        errors = {"free_run_error": self.error, "pooled_error": self.short_error}
        return {
            "name": self.name,
            "label": self.label,
            "reencode_every": self.every,
            **sizes,
            **errors,
        }


def race_for(trainer: Any, data: PreparedData, seed: int, verbose: bool) -> Race:
    def say(trial: Trial) -> None:
        plan = trial.plan
        measure = "one-step" if plan.parts.get("noise") else "free-run"
        result = trial.failure or f"{measure} error {trial.error:.3g} after {trial.steps} steps"
        if verbose:
            kind = method_name(plan.dynamics)
            print(f"  {kind}, {plan.label}, {plan.delays} delays: {result}", flush=True)

    noise = noise_floor(data.train.series)
    most_steps = trainer.max_steps if trainer.max_steps > 0 else 2**62
    return Race(data, seed, most_steps, noise, say, trainer.datamodule._symmetries())


def _fitted(models: dict[str, KoopmanModel], data: PreparedData) -> list[Candidate]:
    """The models that are there already, also re-encoded where that helped."""
    entries: list[tuple[str, str, int | None]] = []
    for name, model in models.items():
        label = f"{method_name(model.method)} of size {model.latent_dim}"
        entries.append((name, label, None))
        if model.method in ("lran", "kdmd") and (every := model.reencode_every):
            entries.append((name, f"{label}, re-encoded every {every}", every))
    jobs = (partial(Candidate.of, name, label, models[name], data, k) for name, label, k in entries)
    return [replace(found, model=models[found.name]) for found in side_by_side(jobs)]


def _kernel(model: KoopmanModel | None, latent_dim: int, data: PreparedData) -> list[Candidate]:
    """The KDMD baseline's, which is fitted here if the run has none."""
    if model is None and data.train.series.parameters is None:
        with suppress(LRANError, np.linalg.LinAlgError):
            model = Balanced(latent_dim=latent_dim)._fit(data)
            choose_reencoding(model, data, trials=32)
    return _fitted({"kdmd": model}, data) if model else []


def choose(candidates: list[Candidate], noise: float | None = None) -> tuple[Candidate, bool]:
    """The simplest among the nearly best, and whether whole records could decide that.

    In chaos and noise the dullest model is nearest at the end, so short forecasts decide there,
    among those that stay in range.

    `noise` is given where the errors are mostly those of records that the models have learned from.
    A flexible model can learn one by heart, so it must halve a normal form's error above the noise.
    """
    order = {name: place for place, name in enumerate(SIMPLEST_FIRST)}
    ordered = sorted(candidates, key=lambda c: order.get(c.name, len(order)))
    if (lowest := min(c.error for c in ordered)) < FOLLOWS:
        bars = dict.fromkeys(order, TIE * lowest + EXACT)
        if noise is not None:
            bars["normal_form"] = max(
                bars["normal_form"], max(0, 4 * lowest**2 - 3 * noise**2) ** 0.5
            )
        return next(c for c in ordered if c.error <= bars.get(c.name, lowest)), True
    bounded = [c for c in ordered if c.error < BLOWN_UP] or ordered
    lowest = min(c.short_error for c in bounded)
    return next(c for c in bounded if c.short_error <= 1.03 * lowest), False


class Search:
    """The comparison. Its small models are fitted first, and need nothing of the LRAN.

    Attributes:
        models: The classical ones, and the best of each preset, by name.
    """

    def __init__(
        self,
        models: dict[str, KoopmanModel],
        race: Race,
        constraints: presets.Constraints,
        module: Any,
    ) -> None:
        self._kernel = partial(_kernel, module.baselines.get("kdmd"), module.latent_dim, race.data)
        self._ahead: Task[list[Candidate]] | None = None
        self.models, self.race = dict(models), race
        self.finalists: dict[str, Trial] = {}
        self.candidates = _fitted(models, race.data)
        self.seen = continues(race.data.val.series) or race.data.val is race.data.train
        for dynamics in presets.TRAINERS:
            if not race.is_enough(self.lowest):  # Otherwise a more complex model is needless.
                self._enter(dynamics, constraints)

    @property
    def lowest(self) -> float:
        return min(candidate.error for candidate in self.candidates)

    def _enter(self, dynamics: str, constraints: presets.Constraints) -> None:
        try:
            plans = list(presets.plans(dynamics, self.race.data, constraints))
        except (LRANError, np.linalg.LinAlgError):  # These data rule this kind out.
            return
        trials = self.race.heats(plans, self.lowest)
        self._ahead = self._ahead or Task(self._kernel)  # What follows leaves a core idle.
        if not trials or (trial := trials[0]).model is None:
            return
        reach = 1.2 if self.finalists and self.seen else 2  # See `choose` for this handicap.
        if EXACT < trial.error < min(HOPELESS, reach * self.lowest) and not trial.stalled:
            self.race.train(trial, trial.plan.steps * 2 // 3, growth=0.3)
        assert trial.model is not None
        self.finalists[dynamics], self.models[dynamics] = trial, trial.model
        label = f"{method_name(dynamics)} with {trial.plan.label}"
        self.candidates.append(Candidate.of(dynamics, label, trial.model, self.race.data))

    def is_beyond(self, lran: KoopmanModel) -> bool:
        """Whether an LRAN that is partly trained has no hope of winning."""
        if self.race.is_enough(self.lowest):
            return True
        choose_reencoding(lran, self.race.data, trials=32)
        error = min(candidate.error for candidate in _fitted({"lran": lran}, self.race.data))
        return error > HOPELESS_LRAN * self.lowest

    def decide(self, models: dict[str, KoopmanModel]) -> tuple[KoopmanModel, dict[str, Any]]:
        """The winner among these and its own, and a table. `models` gains those that it lacks."""
        data = self.race.data
        kernel = self._ahead.result() if self._ahead else None
        if "kdmd" in models and models["kdmd"] is not self._kernel.args[0]:  # It came since.
            kernel = _fitted({"kdmd": models["kdmd"]}, data)
        kernel = self._kernel() if kernel is None else kernel
        others = _fitted({name: each for name, each in models.items() if name != "kdmd"}, data)
        candidates = others + kernel + self.candidates
        models |= {each.name: each.model for each in kernel}
        models |= self.models
        winner, whole = choose(candidates, self.race.noise if self.seen else None)
        trial = self.finalists.get(winner.name)
        # Before any refit, after which the validation data would flatter it.
        own = data.with_delays(winner.model.delays)
        bands = Task(partial(bands_of, winner.model.core, own, winner.every))
        if refitted := trial is not None and trial.error > EXACT and data.val is not data.train:
            self.race.train(trial, trial.plan.steps // 5, refit=True, growth=0.3)
            winner.model = trial.model or winner.model
            if len(data.test):  # Otherwise validation data are scored, which the refit has seen.
                models[winner.name] = winner.model
        model = copy.deepcopy(winner.model)
        model.reencode_every, model.reencodes = winner.every, winner.every is not None
        model.bands = bands.result()
        model.settings["chosen"] = winner.label
        chosen = winner.row() | {"by_whole_records": whole, "refitted": refitted}
        return model, {"chosen": chosen, "candidates": [each.row() for each in candidates]}


class ChooseSizes(Callback):
    """Races a preset's sizes, so that the module goes on from the best one."""

    def __init__(self, verbose: bool, checkpoint: Path | None) -> None:
        """A run that resumes from a `checkpoint` has had its race."""
        self.verbose, self.checkpoint = verbose, checkpoint

    def _race(self, trainer: Any, module: Any) -> tuple[int, dict[str, Any] | None]:
        data = module.first_data(trainer.datamodule)
        plans = module.plans(data, trainer.datamodule)
        if self.checkpoint is not None and self.checkpoint.exists():
            number = storage.read(self.checkpoint).get(checkpoints.KEY, {}).get("plan", 0)
            return min(number, len(plans) - 1), None
        if len(plans) == 1:
            return 0, None
        race = race_for(trainer, data, torch.initial_seed(), self.verbose)
        best = best_of(race.by_likelihood(plans) if module.stochastic else race.heats(plans))
        return plans.index(best.plan), packing.pack(best.model)[packing.KEY]

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if stage != "fit" or not module.has_open_sizes:
            return
        outcome: Any = None
        if trainer.is_global_zero:
            try:
                outcome = self._race(trainer, module)
            except LRANError as error:  # The other ranks must hear of it, or they would wait.
                outcome = error.exit_code if isinstance(error, Interrupted) else str(error)
        outcome = trainer.strategy.broadcast(outcome)
        if isinstance(outcome, int):
            raise Interrupted(outcome - 128, 0, None)
        if isinstance(outcome, str):
            raise LRANError(outcome)
        module.go_on_from(outcome[0], outcome[1] and storage.trusted(outcome[1]))
