"""Every kind of model, on a device that follows CUDA's rules about CPU tensors."""

from pathlib import Path

import numpy as np
import pytest
import standin_gpu
from test_contract import KINDS, forecast, kind

import lran_lightning as lran
from lran_lightning.run import results
from lran_lightning.run.callbacks import TRAINER_DEFAULTS
from lran_lightning.search import runner

pytestmark = [
    pytest.mark.usefixtures("workdir", "no_figures", "short_search"),
    pytest.mark.filterwarnings("ignore:.*non-meta parameter"),  # The stand-in calls itself meta.
]
MODAL = {"operator": None, "delays": 2}  # The driven preset's own plans, with free first states.


@pytest.mark.parametrize(
    ("name", "options"), [*((kind, {}) for kind in KINDS), ("nonlinear", MODAL)]
)
def test_it_is_searched_fitted_validated_and_reported_on_a_device(name, options, monkeypatch):
    monkeypatch.setitem(TRAINER_DEFAULTS, "accelerator", "auto")
    monkeypatch.setitem(TRAINER_DEFAULTS, "strategy", standin_gpu.trainer_options()["strategy"])
    # After training, the model is back on the CPU for the comparison and the report.
    for module, name_in_it in (runner, "train"), (results, "conclude"):
        monkeypatch.setattr(module, name_in_it, standin_gpu.on_the_cpu(getattr(module, name_in_it)))
    data, own = kind(name)
    rows = slice(12 if data.ndim == 3 else 40)  # Every operation is slow on the stand-in.
    data, own = data[rows], {k: v[rows] if isinstance(v, np.ndarray) else v for k, v in own.items()}
    own.pop("max_steps", None)
    standin_gpu.BREACHES.clear()
    with standin_gpu.standin_gpu():
        model = lran.fit(data, **own | options, max_steps=1, out="run", verbose=False)
    assert not standin_gpu.BREACHES
    assert np.isfinite(forecast(model, name)[2]).all()
    assert "could not be" not in Path("run/report.html").read_text("utf-8")
