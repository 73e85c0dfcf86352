"""Short trainings on the side, each in a Trainer of its own on the CPU."""

import copy
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from ..analysis.free_runs import FOLLOWS
from ..component import changed
from ..data.prepared import PreparedData
from ..data.records import main_period
from ..data.symmetry import Symmetry
from ..errors import Interrupted, LRANError
from ..model.koopman import KoopmanModel
from ..training.datamodule import PreparedDataModule
from ..training.module import LRANModule
from ..training.presets import Plan
from ..workers import one_thread
from .keeper import BestModel
from .signals import StopOnSignal, interruptible

SILENT: dict[str, Any] = {
    "accelerator": "cpu",
    "precision": "64-true",
    "max_epochs": -1,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "limit_val_batches": 1,
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
TIE = 1.1  # Errors within this factor are a tie, which the simpler model wins.
EXACT, GOOD_ENOUGH = 1e-5, 5e-4
HOPELESS, PATIENCE = 0.8, 2  # An error, and the sizes that are tried before it counts.
NOISE = 0.95  # From here to 1, a record is lost at once.
CLOSE = 0.02  # Below this error, sizes stop growing once two in a row have brought nothing.
OUT_OF_REACH = 8  # Times a rival's error, after a pilot.
PILOT_STEPS, LIKELIHOOD_STEPS = 15, 80


@dataclass
class Trial:
    """A plan, and its best model so far.

    Attributes:
        failure: Why there is no model, if training broke down.
        stalled: Whether its last round brought too little to be worth another.
    """

    plan: Plan
    model: KoopmanModel | None = None
    error: float = float("inf")
    steps: int = 0
    failure: str | None = None
    stalled: bool = False

    @property
    def cost(self) -> float:
        """The error, raised a little for each doubling of the weights or the history."""
        weights = sum(p.numel() for p in self.model.parameters()) if self.model else 1
        if self.plan.parts.get("noise"):  # Noise is most of this error, so a per cent is much.
            return self.error * 1.006 ** (self.plan.latent_dim + (self.plan.dynamics != "linear"))
        # A needless mode would be listed as an eigenvalue of the system, so modes cost more.
        power = 0.2 if self.plan.dynamics == "normal_form" else 0.08
        return (self.error + EXACT) * weights**power * self.plan.delays**0.03


Round = tuple[Trial, int, dict[str, Any]]  # With its steps, and the options of `Race._trained`.


@dataclass
class Race:
    """Trains plans on these data, and drops the worse ones as it goes.

    Attributes:
        most_steps: Bounds every round.
        noise: The error that the sensors' noise alone would cause.
        say: Is told of each result.
    """

    data: PreparedData
    seed: int
    most_steps: int
    noise: float
    say: Callable[[Trial], None]
    symmetries: list[Symmetry] = field(default_factory=list)

    @property
    def family(self) -> bool:
        """Whether the data have parameters. A step then costs about as much for each value."""
        return self.data.train.series.parameters is not None

    def is_enough(self, error: float, margin: float = 1.0) -> bool:
        """Whether no model can do much better. An error far below `noise` disproves that figure."""
        return error <= margin * GOOD_ENOUGH or 0.8 < error / (self.noise or 1e-30) <= 1.05 * margin

    def _trained(self, trial: Trial, steps: int, refit: bool = False, **windows: Any) -> Trial:
        """The trial after so many more steps, with these changes to the windows."""
        trial = copy.copy(trial)
        plan, keeper, steps = trial.plan, BestModel(), min(steps, self.most_steps)
        data = self.data.with_delays(plan.delays)
        noise = plan.parts.get("noise")
        if trial.steps and trial.error > FOLLOWS:  # As in chaos, where long windows teach nothing.
            windows["last"] = max(4, round(main_period(data.train.series)))
        parts = plan.parts | {"windows": changed(plan.parts["windows"], **windows)}
        parts.pop("noise", None)
        module = LRANModule(
            plan.latent_dim, **parts, pretrained=trial.model, stochastic=bool(noise)
        )
        trainer = Trainer(
            **SILENT,
            max_steps=steps,
            val_check_interval=steps if noise else min(5, steps),
            callbacks=[keeper, StopOnSignal(None)],
            plugins=LightningEnvironment(),  # A trial is no part of a cluster's job.
        )
        try:
            # On one thread wherever it runs, so that the number of cores changes no choice.
            with one_thread(), torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(self.seed + 1000 * trial.steps)
                source = data.refitting() if refit else data
                trainer.fit(module, PreparedDataModule(data=source, symmetries=self.symmetries))
                fine = trial.error < CLOSE / 4
                level = keeper.lowest >= trial.error * (1 - (0.05 if fine else 1e-9))
                trial.stalled = level and (fine or self.family)
                trial.model, trial.error = keeper.model(module), keeper.lowest
        except Interrupted:
            raise
        except (ValueError, ArithmeticError, torch.linalg.LinAlgError) as error:  # It just loses.
            trial.failure = str(error)
        trial.steps += steps
        return trial

    def each(self, rounds: list[Round]) -> Generator[Trial, None, None]:
        """Each trial after its round. Later ones work ahead on other cores until it is closed."""

        def job(trial: Trial, steps: int, options: dict[str, Any]) -> Trial:
            return replace(self._trained(trial, steps, **options), plan=None)  # type: ignore[arg-type]

        with interruptible(), closing(job(*each) for each in rounds) as results:
            for (trial, *_), result in zip(rounds, results, strict=True):
                vars(trial).update(vars(result) | {"plan": trial.plan})
                self.say(trial)
                yield trial

    def train(self, trial: Trial, steps: int, **options: Any) -> None:
        list(self.each([(trial, steps, options)]))

    def _pilots_of(self, plans: list[Plan]) -> Generator[Trial, None, None]:
        steps = PILOT_STEPS + 10 * self.family  # A family starts further from its goal.
        return self.each([(Trial(plan), steps, {"last": plan.pilot_span}) for plan in plans])

    def _suffice(self, trials: list[Trial], hope: float) -> bool:
        """Whether a larger size than these is not worth a try."""
        sizes = list(dict.fromkeys(trial.plan.latent_dim for trial in trials))
        if len(sizes) >= PATIENCE and all(NOISE < trial.error <= 1 for trial in trials):
            return True
        leader = _ranked(trials)[0]
        if leader.error > hope:
            return len(sizes) >= (1 if self.family and hope < HOPELESS else PATIENCE)
        wide = self.family and self.data.train.series.features.shape[1] > 12
        level = leader.plan.latent_dim in sizes[:-PATIENCE] and leader.error < CLOSE
        return self.is_enough(leader.error) or leader.error <= FOLLOWS / 2 * wide or level

    def pilots(self, plans: list[Plan], hope: float) -> list[Trial]:
        """A short training of each plan while errors are below `hope`, then of some variants."""
        trials: list[Trial] = []
        main = [plan for plan in plans if plan.base is None]
        with closing(self._pilots_of(main)) as results:
            for plan in main:
                larger = trials and plan.latent_dim != trials[-1].plan.latent_dim
                if larger and self._suffice(trials, hope):
                    break
                trials.append(next(results))
        best = [trial for trial in _ranked(trials)[:2] if trial.error < hope]
        leaders = [
            trial.plan.label.removesuffix(", even").removesuffix(", cubic") for trial in best
        ]
        variants = [plan for plan in plans if plan.base in leaders]
        if best and self.is_enough(best[0].error, 1.25):  # A shorter history is still a gain.
            variants = [plan for plan in variants if plan.delays < best[0].plan.delays][:1]
        return _ranked([*trials, *self._pilots_of(variants)])

    def by_likelihood(self, plans: list[Plan]) -> list[Trial]:
        """For stochastic plans: each kind grows while that pays, and a larger model has to pay."""
        trials: list[Trial] = []
        for dynamics, kind in groupby(plans, lambda plan: plan.dynamics):
            best, failures = float("inf"), 0
            with closing(self.each([(Trial(p), LIKELIHOOD_STEPS, {}) for p in kind])) as results:
                for trial in results:
                    trials.append(trial)
                    failures = 0 if trial.cost < best else failures + 1
                    best = min(best, trial.cost)
                    if failures >= (PATIENCE if dynamics == "linear" else 1):
                        break
        return _ranked(trials)

    def heats(self, plans: list[Plan], rival: float = float("inf")) -> list[Trial]:
        """Pilots, then more steps for the best few, unless the error `rival` is out of reach."""
        hope = min(HOPELESS, (2 if self.family else OUT_OF_REACH) * rival)
        trials = self.pilots(plans, hope)
        rounds = [
            (trial, trial.plan.steps // 5, {"growth": 0.5})
            for trial in trials[:3]
            if EXACT < trial.error <= min(hope, 4 * trials[0].error)
        ]
        list(self.each(rounds[: 2 if self.family else 3]))
        return _ranked(trials)


def _ranked(trials: list[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: trial.cost)


def best_of(trials: list[Trial]) -> Trial:
    if not trials or trials[0].model is None:
        reason = trials[0].failure if trials else "The records are too short."
        raise LRANError(f"No model of this kind could be fitted. {reason}")
    return trials[0]
