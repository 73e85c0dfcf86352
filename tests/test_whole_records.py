"""Long windows, free runs and the comparison of models."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from support import SMALL, cli, curved, linear, metrics, refusal
from test_contract import kind
from test_dynamics import fit, hopf, solve

import lran_lightning as lran
from lran_lightning.analysis.free_runs import free_runs
from lran_lightning.data.windows import Series
from lran_lightning.search.selection import Candidate, Errors, choose
from lran_lightning.training.datamodule import ArrayDataModule
from lran_lightning.training.growing import GrowingBatches

pytestmark = pytest.mark.usefixtures("workdir")


def growing(leaps, lengths=(3000, 500), inputs=False):
    """Each snapshot is its own row number, and records are 10,000 apart."""
    rows = [10_000.0 * k + np.arange(length)[:, None] for k, length in enumerate(lengths)]
    records = [lran.Trajectory(x, inputs=x if inputs else None) for x in rows]
    options = {"scaling": "none", "delays": 3, "val_fraction": 0, "test_fraction": 0}
    data = ArrayDataModule(data=records, **options).prepared()
    trainer = SimpleNamespace(accumulate_grad_batches=1)
    return GrowingBatches(data, trainer, 1, 0, [], torch.float64).grow(
        lran.GrowingWindows(10), leaps, 10, 0
    )


@pytest.mark.parametrize(("leaps", "inputs"), [(True, False), (False, False), (True, True)])
def test_windows_grow_to_the_whole_record_at_the_same_cost(leaps, inputs):
    stream, spans = growing(leaps, inputs=inputs), []
    for step in range(10):
        (batch,) = stream.batches(step)
        newest, real = batch.x[..., 2], 1 if batch.mask is None else batch.mask
        times = torch.arange(len(newest))[:, None] if batch.elapsed is None else batch.elapsed
        assert not ((newest - newest[0] - times) * real).any()
        assert torch.equal(batch.x[0, :, 0] + 2, newest[0])
        assert not inputs or not (batch.inputs[..., 0] - newest[:-1]).any()
        assert 0.7 * stream.snapshots <= newest.numel() <= stream.snapshots
        spans.append(int(times.max()))
    assert spans[0] == 10 and spans[3] in range(150, 200) and 2800 < max(spans) < 3000


def test_two_ranks_share_one_batch_of_long_windows():
    stream = growing(True)
    (whole,), (first,), (second,) = (
        stream.batches(7),
        stream.batches(7, 0, 2),
        stream.batches(7, 1, 2),
    )
    assert torch.equal(whole.x[:, 0::2], first.x) and torch.equal(whole.x[:, 1::2], second.x)


def test_any_operator_and_loss_can_train_on_long_windows():
    records = linear(np.array([[0.99, 0.1], [-0.1, 0.99]]), 6, 400)
    noisy = records + 0.05 * np.random.default_rng(0).standard_normal(records.shape)
    parts = {"encoder": lran.MLPEncoder([]), "decoder": lran.LinearDecoder(), "latent_dim": 2}
    windows = lran.GrowingWindows(snapshots=400)
    model = fit(
        noisy,
        "linear",
        **parts,
        windows=windows,
        delays=1,
        max_steps=150,
        test=records,
        optimizer=partial(lran.SOAP, lr=1e-3),
    )
    (_, start), (_, end) = model.metrics["validation"]  # Noise makes the DMD start decay too fast.
    assert end < start / 2 and model.spectrum().radius > lran.DMD(2).fit(noisy).spectrum().radius


def test_the_whole_record_error_is_the_mean_distance_over_the_largest_norm():
    record = linear(count=1, length=200)[0]
    model = lran.DMD(3).fit(record)
    truth = record + np.where(np.arange(200) > 100, 0.3, 0)[:, None]
    runs = free_runs(model.core, Series(truth, np.array([200])), 1)
    distance = np.linalg.norm(model.predict(truth[:1], 199) - truth[1:], axis=1)
    assert runs.error() == pytest.approx(distance.mean() / np.linalg.norm(truth[1:], axis=1).max())
    assert 100 <= runs.trusted_steps() < 125


@pytest.mark.parametrize("subsample", [1, 3])
def test_a_record_that_was_split_in_time_is_whole_again(subsample):
    ramp = np.arange(1000.0)[:, None]
    data = ArrayDataModule(data=ramp, scaling="none", subsample=subsample, delays=2).prepared()
    np.testing.assert_allclose(data.entire.features, ramp[::subsample], atol=1e-6)
    longer = data.with_delays(30).test.sample(10**6).x
    torch.testing.assert_close(longer[..., -2:], data.test.sample(10**6).x)


def candidate(name, error, short=1.0):
    complexity = ["dmd", "normal_form", "nonlinear", "lran", "kdmd"].index(name)
    return Candidate(name, name, None, Errors(error, short), complexity, name != "normal_form")


def test_the_simplest_of_near_ties_wins_and_chaos_is_judged_by_short_forecasts():
    near = [candidate("lran", 0.0100), candidate("normal_form", 0.0105), candidate("dmd", 0.012)]
    assert choose(near) == (near[1], True)
    memorised = [candidate("nonlinear", 0.012), candidate("normal_form", 0.02)]
    assert choose(memorised, noise=0.0)[0].name == "normal_form"
    assert choose(memorised, noise=0.011)[0].name == choose(memorised)[0].name == "nonlinear"
    chaos = [
        candidate("dmd", 1.0, 0.3),
        candidate("lran", 1.4, 0.01),
        candidate("kdmd", np.inf, 0.001),
    ]
    assert choose(chaos) == (chaos[1], False)


def test_auto_gives_linear_data_a_linear_model():
    model = fit(linear(), "auto", max_steps=2)
    assert model.method == "dmd"
    assert {row["name"] for row in model.metrics["candidates"]} == {"lran", "dmd", "kdmd"}


def test_a_candidate_that_breaks_down_only_loses(monkeypatch):
    def broken(*_, **__):
        raise torch.linalg.LinAlgError("no")

    monkeypatch.setattr(lran.GaussNewton, "step", broken)
    model = fit(curved(), "auto", max_steps=2)
    assert model.metrics["chosen"]["name"] in ("dmd", "lran", "kdmd", "regression")
    assert model.reencodes == (model.metrics["chosen"]["reencode_every"] is not None)


def test_a_ring_down_from_its_file_to_a_forecast(capsys):
    def rate(_, x):
        return [x[1], -x[0] - 0.3 * x[0] ** 3 - 0.04 * x[1]]

    signal = (
        7 + solve(rate, [1, 0], 0.4, 1000)[:, 0] + 1e-3 * np.random.default_rng(0).normal(size=1000)
    )
    table = pd.DataFrame({"t": 0.4 * np.arange(1000), "x": signal})
    table.to_csv("decay.csv", index=False)
    cli("train", "decay.csv", *SMALL, "--trainer.max_steps=10", "--data.max_delays=20", "--out=run")
    found, best, page = (
        metrics("run"),
        lran.load("run/best.ckpt"),
        Path("run/report.html").read_text("utf-8"),
    )
    assert (lran.load("run").method, best.method) == ("lran", "normal_form") and best.delays <= 20
    assert all("whole_record_error" in scores for scores in found["models"].values())
    assert (
        found["models"]["normal_form"]["from_start_error"]
        < 0.005
        < 0.02
        < found["models"]["lran"]["from_start_error"]
    )
    assert "hardly move" in " ".join(found["verdict"]) and "could not be drawn" not in page
    assert page.index('alt="whole_run"') < page.index('alt="backbone"') < page.index('alt="errors"')
    cli("report", "run")
    assert Path("run/report.html").read_text("utf-8") == page

    command = "predict", "run", "--input=decay.csv", "--steps=900", "--output=f.csv"
    cli(*command, "--history=20")
    assert "best model: the normal form" in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv("f.csv"), table[20:920], atol=0.02)
    cli(*command, "--history=20", "--reencode_every=5")
    assert "Using the linear LRAN" in capsys.readouterr().out
    assert "at least" in refusal(capsys, *command, "--history=1")


def test_the_verdict_says_when_only_short_forecasts_hold():
    record = [0.3]
    for _ in range(1500):
        record.append(3.9 * record[-1] * (1 - record[-1]))
    options = {"latent_dim": 1, "delays": 1, "operator": lran.NonlinearOperator(2), "max_steps": 10}
    windows = lran.GrowingWindows(2, 2)
    noisy = np.array(record)[:, None] + 1e-3 * np.random.default_rng(0).normal(size=(1501, 1))
    verdict = fit(noisy[:1000], "nonlinear", test=noisy[1000:], windows=windows, **options).metrics[
        "verdict"
    ]
    assert "short forecasts only" in " ".join(
        verdict
    ) and "size and pace, but not its course" in " ".join(verdict)


def test_a_preset_resumes_without_a_new_race_and_obeys_sizes_given_over_its_config(
    capsys, no_figures
):
    np.save("wake.npy", kind("normal_form")[0])
    options = "--dynamics=normal_form", "--trainer.max_steps=1", "--trainer.callbacks=[]"
    cli(
        "train",
        "wake.npy",
        *options,
        "--model.decoder.degree=2",
        "--data.max_delays=2",
        "--out=run",
    )
    assert "Searching" in capsys.readouterr().err and lran.load("run").core.decoder.degree == 2
    cli("train", "--resume", "--out=run", "--trainer.max_steps=3")
    assert "Searching" not in capsys.readouterr().err and metrics("run")["steps"] == 3
    cli(
        "train",
        "--config=run/config.yaml",
        "--model.latent_dim=5",
        "--data.delays=2",
        "--out=other",
    )
    assert (lran.load("other").latent_dim, lran.load("other").delays) == (5, 2)
    with pytest.raises(lran.LRANError, match="Leave dynamics out"):
        fit(kind("normal_form")[0], "nonlinear", pretrained="run")


def test_a_presets_history_leaves_the_held_out_records_their_windows():
    x = hopf(0.3 * np.arange(150), 0.1)[:, :1]
    model = fit(
        [x, -x],
        "normal_form",
        validation=[x[:30]],
        test=[x[30:60]],
        horizon=28,
        latent_dim=2,
        max_steps=1,
    )
    assert model.delays <= 3 and model.metrics["split"] == "test" and model.metrics["windows"]


def test_gauss_newton_does_not_mind_the_datas_size():
    y, options = kind("nonlinear")
    options |= {"scaling": "none", "max_steps": 10, "verbose": False}
    tests = [lran.Trajectory(size * y, inputs=options["inputs"]) for size in (1, 1e4)]
    small, large = (lran.fit(t.states, test=t, **options).metrics["validation"] for t in tests)
    np.testing.assert_allclose(large, small, rtol=0.02)
    assert large[-1][1] < 0.95 * large[0][1]
