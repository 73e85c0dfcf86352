"""The search: its loop, where its trials run, what binds it, and kinds from outside."""

import multiprocessing
import os
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import torch
from lightning.pytorch import Callback
from support import ROOT, cli, curved, metrics, quick_fit

import lran_lightning as lran
from lran_lightning import plugins
from lran_lightning.analysis.validation import free_run_error
from lran_lightning.callbacks import HardWindows
from lran_lightning.data.windows import Series, Windows
from lran_lightning.model.core import Core
from lran_lightning.networks.dense import LinearDecoder, LinearEncoder
from lran_lightning.presets.base import Constraints
from lran_lightning.search import runner
from lran_lightning.search.comparison import Comparison
from lran_lightning.search.halving import Search, SuccessiveHalving
from lran_lightning.search.policy import POLICY
from lran_lightning.search.selection import Candidate
from lran_lightning.search.trial import Result
from lran_lightning.sizes import Sizes
from lran_lightning.training.datamodule import ArrayDataModule

pytestmark = pytest.mark.usefixtures("workdir", "no_figures")
AUTO = {"dynamics": "auto", "latent_dim": 2, "delays": 1, "max_steps": 5}
PRESET = {"dynamics": "nonlinear", "latent_dim": 2, "delays": 1, "max_steps": 2, "verbose": False}


class Scripted(lran.Preset):
    """Plans of the given sizes. With `grows`, each proposes the next."""

    def __init__(self, sizes, grows):
        self.sizes, self.grows = sizes, grows

    def plans(self, data, constraints):
        return [lran.Plan("scripted", str(size), 1, size) for size in self.sizes]

    def variants(self, plan, model, data, constraints):
        size = plan.latent_dim + 1
        return [replace(plan, label=str(size), latent_dim=size, parent=plan)] if self.grows else []


def steps_by_size(preset, error_of, rival=np.inf):
    def train(jobs):
        model = SimpleNamespace(settings={}, parameters=lambda: [torch.ones(1)])
        return [
            Result(model, error_of(job.plan.latent_dim) * (1 - job.steps / 1000)) for job in jobs
        ]

    data = ArrayDataModule(data=curved(), delays=1).prepared()
    search = Search(data, Constraints(), SimpleNamespace(train=train), 0, 1000)
    trials = SuccessiveHalving(search, preset, rival=rival).run(POLICY.rounds)
    return {trial.plan.latent_dim: trial.steps for trial in trials}


def test_each_round_trains_fewer_plans_for_longer():
    steps = steps_by_size(Scripted(range(1, 25), False), lambda size: 0.1 + 0.001 * size)
    assert list(steps.values()) == [145] * 2 + [45] * 4 + [15] * 18


def test_sizes_grow_while_that_pays_and_not_far_behind_a_rival():
    def error_of(size):
        return 0.1 + 0.01 * abs(size - 4)

    assert list(steps_by_size(Scripted([1], True), error_of)) == [1, 2, 3, 4, 5, 6]
    assert steps_by_size(Scripted([1], True), error_of, rival=0.001) == {1: 15, 2: 15}


@pytest.mark.parametrize(("best", "steps"), [(0.001, 45), (0.01, 15)])
def test_on_clean_data_a_smaller_parent_gets_a_second_round(best, steps):
    found = steps_by_size(Scripted([1], True), lambda size: best * (1 + 9 * abs(size - 2)))
    assert (found[1], found[3]) == (steps, 15)


@contextmanager
def dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None, "processes": False}
    options["protocol"] = "tcp://"
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


EXECUTORS = {
    "spawned": lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    "threads": lambda: ThreadPoolExecutor(2),
    "dask": dask_cluster,
}


@pytest.fixture(scope="module")
def without_executor():
    return lran.fit(curved(), **PRESET).predict(curved()[0, :1], 5)


@pytest.mark.parametrize("name", EXECUTORS)
def test_the_result_does_not_depend_on_the_executor(name, without_executor, monkeypatch):
    with EXECUTORS[name]() as executor:
        sent, submit = [], executor.submit
        monkeypatch.setattr(executor, "submit", lambda *a: sent.append(submit(*a)) or sent[-1])
        model = lran.fit(curved(), executor=executor, **PRESET)
        assert len(sent) >= 2 and all(future.exception() is None for future in sent)
    np.testing.assert_array_equal(model.predict(curved()[0, :1], 5), without_executor)


@pytest.mark.skipif(sys.platform != "linux", reason="sends SLURM's signal")
def test_a_requeued_search_resumes_from_its_finished_trials(monkeypatch, without_executor):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    for name, value in {"NTASKS": 1, "JOB_ID": 77, "JOB_NAME": "job", "PROCID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    labels, train = [], runner.train

    def counted(job):
        labels.append((job.plan.label, job.earlier is None))
        if len(labels) == 2:
            signal.raise_signal(signal.SIGUSR1)
        return train(job)

    monkeypatch.setattr(runner, "train", counted)
    with pytest.raises(SystemExit):
        lran.fit(curved(), out="run", **PRESET)
    assert Path("asked").read_text() == "requeue 77\n"
    model = lran.fit(curved(), out="run", resume=True, **PRESET)
    assert labels.count(labels[0]) == 1 and labels.count(labels[1]) == 2
    np.testing.assert_array_equal(model.predict(curved()[0, :1], 5), without_executor)
    assert not Path("run/trials").exists()


@pytest.mark.parametrize("hook", ["setup", "on_fit_end"])
def test_ctrl_c_outside_training_is_a_keyboard_interrupt(hook):
    press = type("Press", (Callback,), {hook: lambda *_, **__: signal.raise_signal(signal.SIGINT)})
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(curved(), max_steps=1, callbacks=[press()])
    assert signal.getsignal(signal.SIGINT) is before


def test_a_handler_of_a_host_program_is_left_alone(monkeypatch):
    installed, getsignal = [], signal.getsignal
    monkeypatch.setattr(signal, "getsignal", lambda n: None if n == signal.SIGINT else getsignal(n))
    monkeypatch.setattr(signal, "signal", lambda number, _: installed.append(number))
    quick_fit(curved(), max_steps=1)
    assert signal.SIGTERM in installed and signal.SIGINT not in installed


def test_a_run_names_its_answer_and_a_folder_changes_nothing(short_search):
    options = AUTO | {"max_steps": 10}
    model, alone = quick_fit(curved(), out="run", **options), quick_fit(curved(), **options)
    assert model.metrics["candidates"] == alone.metrics["candidates"] and model.method != "lran"
    with pytest.warns(UserWarning, match="best=True"):
        assert lran.load("run").method == "lran"
    assert lran.load("run", best=True).settings["chosen"] == metrics("run")["chosen"]["label"]


def test_a_given_operator_binds_the_winner(short_search):
    model = quick_fit(curved(), operator=lran.StableOperator(0.5), **AUTO)
    assert model.spectrum().radius <= 0.5 and not model.reencodes
    better = min(model.metrics["candidates"], key=lambda row: row["free_run_error"])
    assert better["name"] != "lran" and not better["allowed"]


def test_hard_windows_act_under_a_preset():
    options = PRESET | {"operator": lran.NonlinearOperator(2), "windows": lran.GrowingWindows(3, 3)}
    noisy = curved() + 0.01 * np.random.default_rng(0).standard_normal(curved().shape)
    starts = []

    class Starts(Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            starts.append(batch.x[0].mean(0))

    for callbacks in [], [HardWindows()]:
        lran.fit(noisy, callbacks=[*callbacks, Starts()], **options | {"max_steps": 1})
    assert not torch.allclose(*starts, atol=0.01)


@pytest.fixture
def installed_kind(monkeypatch):
    """The example of docs/extending.md, as a package with an entry point."""
    page = (ROOT / "docs" / "extending.md").read_text("utf-8")
    Path("my_kind.py").write_text(page[page.index("# my_kind.py") :].partition("```")[0])
    Path("my_kind-1.dist-info").mkdir()
    Path("my_kind-1.dist-info/METADATA").write_text("Name: my_kind\nVersion: 1\n")
    entry = "[lran_lightning.presets]\nsine = my_kind:Sine\n"
    Path("my_kind-1.dist-info/entry_points.txt").write_text(entry)
    monkeypatch.syspath_prepend(Path.cwd())
    plugins.registered.cache_clear()
    yield
    plugins.registered.cache_clear()
    sys.modules.pop("my_kind", None)


def test_a_kind_from_outside_wins_auto_and_is_reported_saved_and_exported(
    installed_kind, short_search
):
    states = [np.random.default_rng(0).uniform(-3, 3, (30, 1))]
    for _ in range(11):
        states.append(0.7 * states[-1] + 0.6 * np.sin(2 * states[-1]))
    records = np.stack(states, 1)
    model = quick_fit(records, out="run", **AUTO | {"latent_dim": 1, "max_steps": 15})
    assert model.method == "sine" and "sine" in Path("run/report.html").read_text("utf-8")
    del sys.modules["my_kind"]  # A registered plugin needs no `allow`.
    expected = lran.load("run", best=True).predict(records[0, :1], 3)
    np.testing.assert_allclose(expected, records[0, 1:4], atol=1e-3)
    cli("export", "run", "--best", "--steps=3", "--output=model.onnx")
    session = pytest.importorskip("onnxruntime").InferenceSession("model.onnx")
    (found,) = session.run(None, {"history": records[:1, :1].astype(np.float32)})
    np.testing.assert_allclose(found[0], expected, atol=1e-4)


def small_plant(rows=300):
    u = np.random.default_rng(0).standard_normal((rows, 1))
    return np.convolve(u[:, 0] + 0.3 * u[:, 0] ** 2, 0.7 ** np.arange(30) * np.arange(30))[
        :rows, None
    ], u


@pytest.mark.parametrize(
    "options",
    [
        ["--model.encoder=MLPEncoder", "--model.encoder.widths=[4]", "--model.decoder.degree=2"],
        ["--trainer.accumulate_grad_batches=2", "--trainer.precision=32-true"],
    ],
)
def test_a_driven_preset_trains_with_the_users_options(options, short_search):
    y, u = small_plant()
    np.savetxt("plant.csv", np.c_[u, y], delimiter=",", header="u,y", comments="")
    usual = "--data.inputs=u", "--dynamics=nonlinear", "--trainer.callbacks=[]", "--out=run"
    cli("train", "plant.csv", *usual, "--trainer.max_steps=8", "--data.delays=4", *options)
    errors = [error for _, error in metrics("run")["validation"]]
    assert lran.load("run").method == "nonlinear" and min(errors[1:]) < errors[0]


class Latching(lran.DenseOperator):
    """z_next = z / 2 + u, but once z is above the `threshold`, it stays there."""

    threshold = np.inf
    is_linear = leaps = False

    def forward(self, z, steps, inputs=None, elapsed=None):
        path = [z]
        for u in inputs[:steps]:
            path.append(z := torch.where(z > self.threshold, z, z / 2 + u))
        return torch.stack(path)


def test_a_model_that_larger_inputs_would_trap_counts_as_worse():
    rng = np.random.default_rng(0)
    u = rng.choice([-0.5, 0.5], (400, 1))  # The state then stays below 1.
    x = scipy.signal.lfilter([0, 1], [1, -0.5], u, axis=0) + 0.01 * rng.standard_normal(u.shape)
    windows = Windows(Series(x, np.array([len(x)]), u), horizon=2, delays=1)
    data = SimpleNamespace(train=windows, val=windows, closed_loop=False)
    sizes = Sizes(latent=1, features=1, delays=1, inputs=1)
    core = Core(LinearEncoder(), Latching(), LinearDecoder(), sizes).build()
    core.encoder.assign(torch.eye(1))
    core.decoder.assign(torch.eye(1))
    core.double().settle()
    sound = free_run_error(core, data)
    core.operator.threshold = 1.2
    assert sound == pytest.approx(0.01 / x.std(), rel=0.2)
    assert free_run_error(core, data) == pytest.approx(2 * sound)


@pytest.mark.parametrize(("own_cost", "chosen"), [(1.4, "winner"), (1.6, "tie")])
def test_a_near_tie_needs_a_far_better_refit_to_take_the_winners_place(own_cost, chosen):
    comparison = Comparison(SimpleNamespace(runner=runner.Runner(), policy=POLICY))
    winner, tie = (
        Candidate("nonlinear", label, label, None, 20, refit=partial(float, cost))
        for label, cost in (("winner", own_cost), ("tie", 1.0))
    )
    comparison.candidates, comparison._near_ties = [winner], {winner: [tie]}
    comparison._costs = {winner: float, tie: float}  # Each refitted model is its own cost.
    found, _ = comparison._refit(winner)
    assert found.label == comparison.models["nonlinear"] == chosen
    assert comparison.candidates == [found]
