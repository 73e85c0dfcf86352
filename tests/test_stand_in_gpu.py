"""Every kind of model, on a device that follows CUDA's rules about CPU tensors."""

from pathlib import Path

import numpy as np
import pytest
import standin_gpu
from test_contract import KINDS, fit_kind, forecast

from lran_lightning.run.callbacks import TRAINER_DEFAULTS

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
    standin_gpu.BREACHES.clear()
    with standin_gpu.standin_gpu():
        model = fit_kind(name, max_steps=1, out="run", **options)
    assert not standin_gpu.BREACHES
    assert np.isfinite(forecast(model, name)[2]).all()
    assert "could not be" not in Path("run/report.html").read_text("utf-8")
