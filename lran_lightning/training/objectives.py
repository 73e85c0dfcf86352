"""What a module is validated by. Its loss and its windows decide which."""

from collections.abc import Callable
from dataclasses import dataclass

from ..analysis.free_runs import Judgement
from ..analysis.validation import free_run_judgement
from ..data.prepared import PreparedData
from ..metrics import VAL_WINDOWS, pooled_error
from ..model.core import Core
from ..model.kalman import step_error
from ..process_group import ProcessGroup


@dataclass(frozen=True)
class Objective:
    """
    Attributes:
        name: The measure as it stands in a sentence.
        monitor: The key under which it is logged.
        error: Its value on validation data. All ranks must ask for it.
        filters: Whether training runs a filter, which takes gaps as they are and makes each step.
    """

    name: str
    monitor: str
    error: Callable[[Core, PreparedData, ProcessGroup], Judgement]
    filters: bool = False


def _pooled(core: Core, data: PreparedData, group: ProcessGroup) -> Judgement:
    return Judgement(pooled_error(core, data.val, VAL_WINDOWS, group))


def _free_run(core: Core, data: PreparedData, group: ProcessGroup) -> Judgement:
    return free_run_judgement(core, data, group=group)


def _one_step(core: Core, data: PreparedData, group: ProcessGroup) -> Judgement:
    return Judgement(step_error(core, data.val, group))


SHORT_FORECASTS = Objective("pooled", "val/pooled_error", _pooled)
FREE_RUNS = Objective("free-run", "val/free_run_error", _free_run)
LIKELIHOOD = Objective("one-step", "val/step_error", _one_step, filters=True)
