"""Every model's errors on the same held-out windows, as `metrics.json` holds them."""

from typing import Any

from ..data.prepared import PreparedData
from ..data.windows import Windows
from ..metrics import Forecaster, score, scored_steps
from ..model.koopman import KoopmanModel
from ..team import ALONE, Team
from ..training.datamodule import TEST_WINDOWS

FEW_WINDOWS = 1000
BEYOND = 3  # Errors are also followed to this many times the training horizon.


def forecasters_of(name: str, model: KoopmanModel) -> dict[str, Forecaster]:
    """The model, and where that is another, the same with a linear output."""
    if model.method == "dmd":
        return {name: model.core}
    return {name: model.core, f"{name}_linear": model.linear().core}


class Scores:
    """Tables of errors, to which models are added one after another."""

    def __init__(self, data: PreparedData) -> None:
        self._tables: list[tuple[dict[str, Any], Windows, int]] = []
        held_out = data.held_out
        self.metrics: dict[str, Any] = {
            "split": "test" if held_out is data.test else "validation",
            "dt": data.preprocessor.layout.dt,
            "time_unit": data.preprocessor.layout.time_unit,
            "horizon": held_out.horizon,
            **self._table(held_out, TEST_WINDOWS),
            "extra_tests": {n: self._table(w, TEST_WINDOWS) for n, w in data.extra_tests.items()},
        }
        longer = held_out.of_length(min(BEYOND * held_out.horizon, held_out.longest * 3 // 4))
        if longer.horizon > held_out.horizon:
            self.metrics["beyond_horizon"] = self._table(longer, FEW_WINDOWS // 4)

    def _table(self, windows: Windows, most: int) -> dict[str, Any]:
        models: dict[str, Any] = {}
        self._tables.append((models, windows, most))
        steps = scored_steps(windows)
        return {"windows": min(len(windows), most), "error_steps": steps, "models": models}

    def add(self, forecasters: dict[str, Forecaster], team: Team = ALONE) -> None:
        for models, windows, most in self._tables:
            for name, forecaster in forecasters.items():
                errors = score(forecaster, windows, most, team)
                models[name] = {key: value.tolist() for key, value in errors.items()}
