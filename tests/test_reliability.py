"""Interruptions and several devices."""

import html
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from saved_models import FOLDER
from support import DUFFING, ROOT, cli, curved, metrics, quick_fit, refusal

import lran_lightning as lran
from lran_lightning.callbacks import EDMDReinit
from lran_lightning.datamodules import Duffing
from lran_lightning.report import verdict
from lran_lightning.run_folder import locked

pytestmark = pytest.mark.usefixtures("workdir", "no_figures")

HARD = "--trainer.callbacks+=HardWindows", "--trainer.callbacks.every=7"


class Signal(Callback):
    def __init__(self, step: int, number: int = signal.SIGTERM.value):
        self.step, self.number = step, number

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if batch_idx == self.step:
            os.kill(os.getpid(), self.number)


def weights(folder):
    return torch.load(Path(folder, "last.ckpt"), weights_only=True)["state_dict"]


def assert_same_run(one, other):
    torch.testing.assert_close(weights(one), weights(other), atol=0, rtol=0)
    for key in "models", "validation", "best_step":
        assert metrics(one)[key] == metrics(other)[key]


def test_a_run_interrupted_again_and_again_ends_bit_for_bit(capsys):
    reinit = (
        "--trainer.callbacks+=EDMDReinit",
        "--trainer.callbacks.every=4",
        "--trainer.callbacks.until=1",
    )
    command = *DUFFING, "--trainer.max_steps=47", "--trainer.val_check_interval=10", *reinit, *HARD
    cli(*command, "--out", "whole")
    for step in 0, 13, 19, 20, 46:  # At the start, between, at and after a validation, at the end.
        stop = f"--trainer.callbacks+={__name__}.Signal", f"--trainer.callbacks.step={step}"
        message = refusal(capsys, *command, *stop, "--out", "cut", "--resume")
        assert f"Stopped at step {step + 1}" in message and "--resume --out cut" in message
    cli("train", "--resume", "--out", "cut")
    assert_same_run("whole", "cut")


def test_ctrl_c_in_fit_saves_and_resumes():
    options = {"max_steps": 30, "latent_dim": 3}
    quick_fit(curved(), out="whole", callbacks=[EDMDReinit(3)], **options)
    with pytest.raises(KeyboardInterrupt, match="resume=True"):
        quick_fit(
            curved(), out="cut", callbacks=[EDMDReinit(3), Signal(8, signal.SIGINT)], **options
        )
    with pytest.raises(lran.LRANError, match="the data themselves differ"):
        quick_fit(curved(seed=1), out="cut", resume=True, **options)
    quick_fit(curved(), out="cut", resume=True, callbacks=[EDMDReinit(3)], **options)
    assert_same_run("whole", "cut")


def test_resuming_names_what_changed(capsys):
    cli(*DUFFING, "--out", "run")
    config = Path("run/config.yaml").read_text()
    for option, message in [
        ("--model.latent_dim=4", "model.latent_dim was 3, now 4"),
        ("--model.encoder.widths=[9]", "model.encoder.widths was [8], now [9]"),
        ("--data.damping=0.4", "data.damping was 0.5, now 0.4"),
        ("--seed_everything=1", "seed_everything was 0, now 1"),
    ]:
        assert message in refusal(capsys, "train", "--resume", "--out", "run", option)
    assert Path("run/config.yaml").read_text() == config


def test_a_full_disk_leaves_the_last_checkpoint_whole(monkeypatch, capsys):
    write, saves = Path.write_bytes, []

    def filling(path, content):
        saves.append(path.name.endswith("last.ckpt"))
        if sum(saves) > 1:
            write(path, content[:100])
            raise OSError(28, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", filling)
    assert "No space left" in refusal(capsys, *DUFFING, "--out", "run")
    assert lran.load("run/last.ckpt").settings["step"] == 3
    assert not list(Path("run").glob(".partial*"))


def test_a_collapsed_model_with_dead_modes_is_reported():
    module = lran.LRANModule(3, start="paper", average=0)
    module.build(Duffing(count=20), torch.float32)
    with torch.no_grad():
        module.core.encoder.output_layer().weight.zero_()
        module.core.operator.weight.mul_(0.1)
    numbers = {"horizon": 10, "split": "test", "train_pooled_error": 1, "best_step": 1}
    numbers["models"] = {"lran": {"pooled_error": 1}}
    text = " ".join(verdict.warnings(numbers, module.to_model(), module.data))
    assert "has collapsed" in text and "modes die" in text


class Compare(Callback):
    """Records each rank's last weights."""

    def on_train_end(self, trainer, module):
        torch.save(module.state_dict(), f"rank{trainer.global_rank}.pt")


def launch(*arguments, launcher=()):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, *launcher, ROOT / "train.py", *map(str, arguments[1:])]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=250)


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_two_ranks_equal_one_in_float64():
    command = (
        *DUFFING,
        *("--trainer.precision=64-true", "--model.optimizer=torch.optim.Adam"),
        *("--trainer.max_steps=200", "--trainer.val_check_interval=50", "--data.batch_size=7"),
        *("--data.count=41", "--data.horizon=11"),  # An odd number of validation windows.
        *("--trainer.callbacks+=EDMDReinit", "--trainer.callbacks.every=10"),
        *HARD,
    )
    cli(*command, "--out", "one")
    done = launch(*command, "--trainer.devices=2")
    assert done.returncode == 0 and "site-packages" not in done.stderr, done.stderr
    assert [path.name for path in Path("runs").iterdir()] == ["duffing"]
    torch.testing.assert_close(weights("one"), weights("runs/duffing"), atol=1e-8, rtol=0)
    one, two = metrics("one"), metrics("runs/duffing")
    np.testing.assert_allclose(one["validation"], two["validation"], rtol=1e-7)
    np.testing.assert_allclose(
        *(m["models"]["lran"]["error_by_step"] for m in (one, two)), rtol=1e-7
    )


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_torchrun_with_fewer_windows_than_ranks():
    command = *DUFFING, "--data.count=1", "--data.horizon=11", "--trainer.max_steps=24"
    command = *command, "--model.operator=StableOperator"
    torchrun = "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"
    done = launch(*command, f"--trainer.callbacks+={__name__}.Compare", launcher=torchrun)
    assert done.returncode == 0, done.stderr
    torch.testing.assert_close(torch.load("rank0.pt"), torch.load("rank1.pt"), atol=0, rtol=0)
    found, model = metrics("runs/duffing"), lran.load("runs/duffing")
    window = Duffing(count=1).trajectories().val[0]
    forecast = np.vstack([model.decode(model.encode(window[:1])), model.predict(window[:1], 10)])
    expected = ((forecast - window) ** 2).sum() / (window**2).sum()
    assert dict(found["validation"])[found["best_step"]] == pytest.approx(expected, rel=1e-4)


def test_a_run_that_is_still_alive_cannot_be_resumed(capsys):
    cli(*DUFFING, "--out", "run")
    with locked(Path("run")):
        assert "still training" in refusal(capsys, "train", "--resume", "--out", "run")


@pytest.mark.parametrize("saved", sorted(FOLDER.glob("v*/run")), ids=lambda path: path.parent.name)
def test_released_run_folders_still_report_and_resume(saved):
    shutil.copytree(saved, "run")
    cli("report", "run")
    text = re.sub("<.*?>", "", Path("run/report.html").read_text(encoding="utf-8"))
    assert metrics("run")["verdict"][-1].replace("`", "") in html.unescape(text)
    cli("train", "--resume", "--out", "run", "--trainer.max_steps=9")
    assert [step for step, _ in metrics("run")["validation"]] == [0, 3, 6, 9]
