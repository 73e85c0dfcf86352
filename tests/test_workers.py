"""Spare cores and early stopping change the time, not the result."""

import os
import signal
import sys
import time
from functools import partial
from multiprocessing import active_children
from pathlib import Path

import numpy as np
import pytest
from support import curved, linear, metrics, quick_fit

import lran_lightning as lran
from lran_lightning import workers
from lran_lightning.callbacks import KDMDBaseline
from lran_lightning.training import keeper

pytestmark = pytest.mark.usefixtures("workdir")


@pytest.fixture
def two_cores(monkeypatch):
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs Linux and two cores")
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def test_results_come_in_order_and_unwanted_jobs_are_ended(two_cores):
    def job(seconds):
        time.sleep(seconds)
        return seconds, os.getpid()

    with workers.in_background(partial(job, seconds) for seconds in (0.2, 0, 100)) as tasks:
        (first, one), (second, other) = tasks[0].result(), tasks[1].result()
    assert (first, second) == (0.2, 0) and len({one, other, os.getpid()}) == 3
    assert not active_children()


def test_a_job_that_dies_or_cannot_travel_is_done_here(two_cores):
    here = os.getpid()
    assert workers.side_by_side([lambda: os.getpid() == here or os._exit(1)]) == [True]
    with workers.spare_cores() as pool:
        assert workers.submit(pool, lambda: os.getpid()).result() == here
        assert workers.submit(pool, os.getpid).result() != here
    with pytest.raises(ZeroDivisionError):
        workers.side_by_side([lambda: 1 / 0])


def test_a_worker_inherits_no_signal_handler(two_cores):
    numbers = signal.SIGTERM, signal.SIGUSR1
    before = [signal.signal(number, lambda *_: None) for number in numbers]
    try:
        found = workers.side_by_side(partial(signal.getsignal, number) for number in numbers)
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
    assert found == [signal.SIG_DFL, signal.SIG_IGN]


def test_a_whole_run_is_the_same_on_one_core(two_cores, monkeypatch, short_search):
    options = {"dynamics": "auto", "latent_dim": 2, "max_steps": 2}
    kdmd = lran.Balanced(lran.KDMD(landmarks=9))
    quick_fit(curved(), out="two", callbacks=[KDMDBaseline(kdmd)], **options)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    quick_fit(curved(), out="one", callbacks=[KDMDBaseline(kdmd)], **options)
    assert all(metrics("one")[key] == metrics("two")[key] for key in ("models", "candidates"))
    assert (
        len({Path(name, "report.html").read_text("utf-8").count("<img") for name in ("one", "two")})
        == 1
    )


def test_a_signal_ends_a_search_and_its_workers(two_cores, monkeypatch):
    here = os.getpid()

    def stuck(*_, **__):
        time.sleep(0.3)
        os.kill(here, signal.SIGTERM)
        time.sleep(100)

    monkeypatch.setattr("lran_lightning.search.trial._trained", stuck)
    with pytest.raises(SystemExit) as stop:
        lran.fit(curved(), dynamics="nonlinear", verbose=False)
    assert stop.value.code == 143 and not active_children()


def test_exactly_linear_data_stop_at_the_first_validation():
    model = lran.fit(linear(), test=linear(seed=1), verbose=False)
    assert model.metrics["steps"] == 200 and model.metrics["converged"]
    assert model.metrics["models"]["lran"]["pooled_error"] < 1e-10


@pytest.mark.parametrize(("slope", "stops"), [(0.001, True), (0.02, False)])
def test_a_level_error_stops_and_a_falling_one_does_not(slope, stops, monkeypatch):
    best = lran.BestModel(stops=True)
    best.history = [(200 * k, np.exp(-slope * k)) for k in range(7)]
    best.lowest = best.history[-1][1]
    monkeypatch.setattr(keeper, "planned_steps", lambda _: 4000)
    trainer = type("Trainer", (), {"global_step": 1200})
    assert best.converged(trainer, lran.LRANModule()) == stops
