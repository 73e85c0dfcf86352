"""One run: prepare, search, train, write. `lran.fit`, `lran train` and train.py all end here."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.utilities.seed import isolate_rng

from ..errors import LRANError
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
from .resume import prepare_as_before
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
    hopeless = StopHopeless()
    trainer = trainer_for(options, folder, verbose, *([hopeless] if module.compares else []))
    with interruptible(module, requeue_signal(options)), ExitStack() as held:
        if module.compares or module.is_open:
            # Now, since a process cannot be forked once it has used CUDA.
            executor = held.enter_context(spare_cores(executor, trainer.num_devices))
        group = start_ranks(trainer)

        # Prepare.
        stored = None if folder is None else folder.look(group)
        if folder is not None and stored is not None:
            prepare_as_before(folder.folder, datamodule)
        held.enter_context(set_up(datamodule, trainer, group))
        needs_search = _prepare(module, datamodule, trainer, stored)
        warned = [finding.text for finding in module.data.findings]
        notes = [note for note in module.data.notes if note not in warned]
        if verbose and group.rank == 0 and notes:
            print("\n".join(notes), flush=True)
        if folder is not None:
            held.enter_context(folder.opened(trainer, module, datamodule, group))

        # Search.
        finished = FinishedTrials(module.folder)
        runner = Runner(executor, group, finished, verbose)
        held.callback(runner.close)
        search = results.search_for(trainer, module, datamodule, runner)
        if needs_search:
            trial = best_trial(search, module.preset, module.given_parts)
            module.follow_plan(trial.plan, trial.model)
            _build(module, datamodule, trainer)
            if folder is not None:
                folder.record(trainer, module, datamodule, group)
        comparison = Comparison(search) if module.compares else None
        if comparison is not None:
            comparison.run(module.core.sizes.latent)
        runner.close()

        # Train the module, while spare cores fit the baselines that are still missing.
        search.runner, hopeless.comparison = Runner(), comparison
        scored = results.is_scored(module, verbose)
        jobs = _baseline_jobs(trainer, module, datamodule) if scored and group.rank == 0 else []
        with in_background(jobs if group.size == 1 else []) as started:
            checkpoint = module.folder / LAST if module.folder and stored is not None else None
            trainer.fit(module, datamodule, ckpt_path=checkpoint, weights_only=True)
            scores = results.score_model(module, verbose, group, hopeless.hopeless)
            for job in [task.result for task in started] or jobs:
                module.baselines |= job()

        # Write.
        if scores is not None and group.rank == 0:
            search.runner = Runner(executor)
            own = [c for c in listed(options.get("callbacks")) if isinstance(c, results.Results)]
            says = own[0].verbose if own else verbose
            results.conclude(trainer, module, datamodule, scores, comparison, says)
        if comparison is not None:
            results.share_winner(module, group)
        finished.clear()


def _prepare(
    module: LRANModule,
    datamodule: TrajectoryDataModule,
    trainer: Trainer,
    stored: dict[str, Any] | None,
) -> bool:
    """Read the data and build the model, unless a search must first find its plan."""
    if module.is_open:
        data, constraints = module.first_data(datamodule), module.constraints(datamodule)
        if reason := module.preset.unsupported(data):
            raise LRANError(reason)
        if stored:
            module.follow_plan(checkpoints.stored_plan(stored, module.given, constraints))
        elif (plan := module.preset.only_plan(data, constraints)) is not None:
            module.follow_plan(plan)
        else:
            return True
    _build(module, datamodule, trainer)
    return False


def _build(module: LRANModule, datamodule: TrajectoryDataModule, trainer: Trainer) -> None:
    """Bad settings and bad batches show here, before anything is trained."""
    module.build(datamodule, training_dtype(trainer))
    assert module.sampling is not None
    datamodule.training_batches(trainer, module.sampling).check()


def _baseline_jobs(
    trainer: Any, module: LRANModule, datamodule: TrajectoryDataModule
) -> list[Callable[[], Models]]:
    data, latent = module.data, module.core.sizes.latent
    if not module.compares:
        return baselines.linear_jobs(data, latent, module.constraints(datamodule))
    if any(getattr(callback, "baseline", None) == "kdmd" for callback in trainer.callbacks):
        return []
    return [partial(baselines.kernel_baseline, data, latent)]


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
