"""One run: prepare, search, train, write. `lran.fit`, `lran train` and train.py all end here."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import seed_everything
from lightning.pytorch.utilities.seed import isolate_rng

from ..errors import LRANError
from ..presets.base import Plan
from ..report.scores import Scores
from ..run_folder import LAST
from ..search import baselines
from ..search.baselines import Models
from ..search.comparison import Comparison, best_trial
from ..search.finished import FinishedTrials
from ..search.runner import Runner
from ..training import checkpoints
from ..training.datamodule import TrajectoryDataModule, training_dtype
from ..training.module import LRANModule
from ..workers import in_background, spare_cores
from . import results
from .callbacks import StopHopeless, listed, requeue_signal, trainer_for
from .folder import RunFolder
from .ranks import set_up, start_ranks
from .resume import was_checked
from .signals import interruptible


def run(
    options: dict[str, Any],
    module: LRANModule,
    datamodule: TrajectoryDataModule,
    folder: RunFolder | None,
    verbose: bool,
    executor: Executor | None = None,
) -> None:
    """Make a run with these Trainer options. Its answer is `module.outcome.model`."""
    with interruptible(module, requeue_signal(options)), ExitStack() as held:
        steps = _Run(options, module, datamodule, folder, verbose, executor, held)
        steps.prepare()
        steps.search()
        steps.train()
        steps.write()


class _Run:
    """The steps of `run`, and what each leaves for the next. All ranks take all of them."""

    def __init__(
        self,
        options: dict[str, Any],
        module: LRANModule,
        datamodule: TrajectoryDataModule,
        folder: RunFolder | None,
        verbose: bool,
        executor: Executor | None,
        held: ExitStack,
    ) -> None:
        """`held` keeps the worker processes and the folder until the run ends."""
        self.module, self.datamodule, self.folder, self.held = module, datamodule, folder, held
        own = [c for c in listed(options.get("callbacks")) if isinstance(c, results.Results)]
        self.verbose, self.sums_up = verbose, own[0].verbose if own else verbose
        self.stopper = StopHopeless()
        extra = [self.stopper] if module.compares else []
        self.trainer = trainer_for(options, folder, verbose, *extra)
        if module.compares or module.is_open:
            # Now, since a process cannot be forked once it has used CUDA.
            executor = held.enter_context(spare_cores(executor, self.trainer.num_devices))
        self.executor, self.group = executor, start_ranks(self.trainer)
        self.checkpoint: Path | None = None
        self.comparison: Comparison | None = None
        self.scores: Scores | None = None

    def prepare(self) -> None:
        """Read the data, build the model if its plan is known, and take the folder."""
        module, datamodule, folder = self.module, self.datamodule, self.folder
        stored = None if folder is None else folder.look(self.group)
        if folder is not None and stored is not None:
            self.checkpoint = folder.folder / LAST
            checked = self.group.rank == 0 and was_checked(folder.folder)
            datamodule._checked = self.group.gather(checked)[0]  # Other nodes may lack the folder.
        self.held.enter_context(set_up(datamodule, self.trainer, self.group))
        if module.is_open and (plan := self._known_plan(stored)) is not None:
            module.follow_plan(plan)
        if not module.is_open:
            self._build()
        warned = [finding.text for finding in module.data.findings]
        notes = [note for note in module.data.notes if note not in warned]
        if self.verbose and self.group.rank == 0 and notes:
            print("\n".join(notes), flush=True)
        if folder is not None:
            self.held.enter_context(folder.opened(self.trainer, module, datamodule, self.group))

    def _known_plan(self, stored: dict[str, Any] | None) -> Plan | None:
        """That of the checkpoint, or the only one that the user's options leave."""
        module = self.module
        data, constraints = module.first_data(self.datamodule), module.constraints(self.datamodule)
        if reason := module.preset.unsupported(data):
            raise LRANError(reason)
        if stored:
            return checkpoints.stored_plan(stored, module.given, constraints)
        return module.preset.only_plan(data, constraints)

    def _build(self) -> None:
        """Bad settings and bad batches show here, before anything is trained."""
        self.module.build(self.datamodule, training_dtype(self.trainer))
        assert self.module.sampling is not None
        self.datamodule._training_batches(self.trainer, self.module.sampling).check()

    def search(self) -> None:
        """Find the best plan of the module's preset, or with `auto` the rivals of its LRAN."""
        module = self.module
        runner = Runner(self.executor, self.group, FinishedTrials(module.folder), self.verbose)
        search = results.search_for(self.trainer, module, self.datamodule, runner)
        with closing(runner):
            if module.is_open:
                trial = best_trial(search, module.preset, module.given_parts)
                module.follow_plan(trial.plan, trial.model)
                self._build()
                if self.folder is not None:
                    self.folder.record(self.trainer, module, self.datamodule, self.group)
            elif module.compares:
                self.comparison = self.stopper.comparison = Comparison(search)
                self.comparison.run(module.core.sizes.latent)
        search.runner = Runner()  # From here on, the first rank compares alone.

    def train(self) -> None:
        """Train and score the module, while spare cores fit the baselines that are missing."""
        module, group = self.module, self.group
        wanted = group.rank == 0 and results.is_scored(module, self.verbose)
        jobs = self._baseline_jobs() if wanted else []
        with in_background(jobs if group.size == 1 else []) as started:
            self.trainer.fit(module, self.datamodule, ckpt_path=self.checkpoint, weights_only=True)
            self.scores = results.score_model(module, self.verbose, group, self.stopper.hopeless)
            for job in [task.result for task in started] or jobs:
                module.baselines |= job()

    def _baseline_jobs(self) -> list[Callable[[], Models]]:
        data, latent = self.module.data, self.module.core.sizes.latent
        if self.comparison is None:
            return baselines.linear_jobs(data, latent, self.module.constraints(self.datamodule))
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if any(getattr(callback, "baseline", None) == "kdmd" for callback in callbacks):
            return []
        return [partial(baselines.kernel_baseline, data, latent)]

    def write(self) -> None:
        """Choose any winner, and write the models, the metrics and the report."""
        module, comparison = self.module, self.comparison
        if comparison is not None:
            comparison.search.runner = Runner(self.executor)
        if self.scores is not None and self.group.rank == 0:
            trainer, datamodule = self.trainer, self.datamodule
            results.conclude(trainer, module, datamodule, self.scores, comparison, self.sums_up)
        if comparison is not None:
            results.share_winner(module, self.group)
        FinishedTrials(module.folder).clear()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed as `seed_everything` does, which other ranks follow, and undo it afterwards."""
    before = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    with isolate_rng(include_cuda=torch.cuda.is_initialized()):
        seed_everything(int(seed) % 2**32, verbose=False)
        try:
            yield
        finally:
            for name, value in before.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
