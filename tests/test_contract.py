"""What every kind of model must be able to do."""

import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from support import cli, curved, refusal, skip_without_export
from test_devices import ENVIRONMENT, linux
from test_dynamics import hopf
from test_reliability import Signal, assert_same_run

import lran_lightning as lran

pytestmark = pytest.mark.usefixtures("workdir")
# SOAP's first bases are partly arbitrary, so it would magnify the rounding of two ranks.
ADAM = partial(torch.optim.Adam, lr=1e-3)
KINDS = "linear", "normal_form", "nonlinear", "family", "stochastic", "adversarial", "auto"


def kind(name):
    """The records, and the options of `fit`."""
    if name == "normal_form":
        return hopf(0.3 * np.arange(200), 0.1), {"dynamics": name, "latent_dim": 2, "delays": 2}
    if name in ("nonlinear", "stochastic"):
        u = np.random.default_rng(0).standard_normal((300, 1))
        y = np.tanh(np.convolve(u[:, 0], 0.7 ** np.arange(20))[:300, None])
        operator = lran.NonlinearOperator(width=4, feedthrough=True, dead_time=1)
        options = {"inputs": u, "latent_dim": 2, "delays": 3, "operator": operator}
        noisy = {"stochastic": True, "optimizer": ADAM, "operator": lran.DenseOperator()}
        return y, options | (noisy if name == "stochastic" else {"dynamics": name})
    small = {"encoder": lran.MLPEncoder([8]), "decoder": lran.MLPDecoder([8]), "batch_size": 16}
    own = {
        "family": {"parameters": np.arange(40) % 3},
        "adversarial": {"loss": lran.AdversarialLoss(widths=[4])},
        "auto": {"dynamics": "auto", "latent_dim": 2, "max_steps": 3, "delays": 1},
    }
    small |= {"optimizer": ADAM, "precision": "64-true"}
    return curved(), small | {"latent_dim": 3} | own.get(name, {})


def fit_kind(name, **options):
    data, own = kind(name)
    return lran.fit(data, **{"max_steps": 6, "verbose": False, **own, **options})


def forecast(model, name):
    """A history, its inputs and six steps from it."""
    data, own = kind(name)
    model = model.at(0.5) if name == "family" else model
    history, inputs = (data[0] if data.ndim == 3 else data)[: model.delays], own.get("inputs")
    inputs = None if inputs is None else inputs[: model.delays + 5]
    return history, inputs, model.predict(history, 6, inputs=inputs)


@pytest.mark.parametrize("name", KINDS)
def test_it_fits_resumes_saves_reports_and_exports(name, short_search, request):
    model = fit_kind(name, out="whole")
    request.getfixturevalue("no_figures")
    with pytest.raises(SystemExit):
        fit_kind(name, out="cut", callbacks=[Signal(2)])
    fit_kind(name, out="cut", resume=True)
    assert_same_run("whole", "cut")
    page = Path("whole/report.html").read_text("utf-8")
    assert "could not be" not in page and 'alt="spectrum"' in page

    model.save("copy.ckpt")
    module = lran.LRANModule.load_from_checkpoint("whole/last.ckpt")
    for twins in (lran.load("copy.ckpt"), model), (module.to_model(), lran.load("whole/last.ckpt")):
        np.testing.assert_array_equal(*(forecast(twin, name)[2] for twin in twins))

    onnxruntime = pytest.importorskip("onnxruntime")
    skip_without_export()
    at = ["--parameters=0.5"] * (name == "family")
    cli("export", "copy.ckpt", "--output=model.onnx", "--steps=6", *at)
    history, inputs, expected = forecast(model, name)
    feeds = {"history": history[None]} | ({} if inputs is None else {"inputs": inputs[None]})
    session = onnxruntime.InferenceSession("model.onnx")
    (found,) = session.run(None, {key: value.astype(np.float32) for key, value in feeds.items()})
    np.testing.assert_allclose(found[0], expected, atol=1e-4)


def forecasts(devices):
    return [forecast(fit_kind(name, devices=devices), name)[2] for name in KINDS]


@linux
def test_two_ranks_equal_one():
    Path("script.py").write_text(
        "import lightning, numpy, torch, test_contract\n"
        "lightning.seed_everything(99)  # It must not reach the batches.\n"
        "found = test_contract.forecasts(2)\n"
        "numpy.savez(f'rank{torch.distributed.get_rank()}', *found)\n"
        "torch.distributed.barrier()\n"
    )
    command, environment = [sys.executable, "script.py"], os.environ | ENVIRONMENT
    done = subprocess.run(command, env=environment, capture_output=True, timeout=280)
    assert done.returncode == 0, done.stderr.decode()
    ranks = (np.load(f"rank{rank}.npz").values() for rank in (0, 1))
    for name, one, *two in zip(KINDS, forecasts(1), *ranks, strict=True):
        np.testing.assert_allclose(two, [one, one], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", ["normal_form", "nonlinear", "stochastic"])
def test_fine_tuning_starts_where_the_model_was(name):
    (data, own), options = kind(name), {"max_steps": 2, "verbose": False}
    test = lran.Trajectory(data, inputs=own.get("inputs"))
    model = fit_kind(name, test=test, max_steps=3)
    tuned = lran.fit(data, inputs=own.get("inputs"), pretrained=model, test=test, **options)
    lowest = min(error for _, error in model.metrics["validation"])
    assert tuned.metrics["validation"][0][1] == pytest.approx(lowest, rel=0.2)


def test_what_has_no_meaning_is_refused_by_name(capsys):
    linear, family, driven = (
        fit_kind(name, max_steps=1) for name in ("linear", "family", "nonlinear")
    )
    x = curved()[0]
    calls = {
        "normal_form": linear.backbone,
        "parameters=": linear.bifurcations,
        "stochastic=True": lambda: linear.sample(x, 3),
        "interval": lambda: linear.smooth(x),
        "no inputs": lambda: lran.MPC(linear),
        r"at\(": lambda: family.predict(x, 3),
        "linearise": driven.state_space,
        "takes no inputs": lambda: fit_kind("nonlinear", dynamics="normal_form", operator=None),
    }
    for words, call in calls.items():
        with pytest.raises(lran.LRANError, match=words), warnings.catch_warnings(action="ignore"):
            call()
    family.save("family.ckpt")
    assert "--parameters" in refusal(capsys, "export", "family.ckpt", "--output=model.onnx")
