"""Starting the ranks before the Trainer would, so that they can share a search."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer

from ..process_group import ONE_PROCESS, ProcessGroup


def start_ranks(trainer: Trainer) -> ProcessGroup:
    """The processes that run this script. Those of `ddp_spawn` exist only within `fit`."""
    launcher: Any = trainer.strategy.launcher
    if launcher is not None and not hasattr(launcher, "cluster_environment"):
        return ONE_PROCESS
    if launcher is None or trainer.world_size == 1:
        return ProcessGroup(trainer.strategy.root_device)
    launcher.launch(trainer.strategy.setup_environment, trainer=trainer)
    return ProcessGroup.of(trainer).patient()


def _done(*_: Any, **__: Any) -> None:
    """A hook that has run already."""


@contextmanager
def set_up(
    datamodule: LightningDataModule, trainer: Trainer, group: ProcessGroup
) -> Iterator[None]:
    """Call `prepare_data` and `setup` now, and keep the Trainer from doing so again."""
    datamodule.trainer = trainer
    own_rank = trainer.local_rank if datamodule.prepare_data_per_node else trainer.global_rank
    if own_rank == 0:
        datamodule.prepare_data()
    group.wait()
    datamodule.setup(stage="fit")
    vars(datamodule).update(prepare_data=_done, setup=_done)
    try:
        yield
    finally:
        del datamodule.prepare_data, datamodule.setup
