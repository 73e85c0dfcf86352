"""Kills a run at random moments, and checks that it ends exactly as an undisturbed one."""

import random
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import torch
from tools.runs import command, metrics, train

import lran_lightning as lran

# Checkpoints this frequent take a good part of the time, so some kills land in the middle of one.
RUN = (
    *("--config=duffing", "--data.count=500", "--data.batch_size=16", "--resume"),
    *("--trainer.max_steps=1500", "--trainer.val_check_interval=10"),
    *("--trainer.callbacks+=EDMDReinit", "--trainer.callbacks.until=0.5"),
)


def kill_once(folder: Path, delay: float) -> None:
    """Kill the run this long after it has started to train."""
    process = subprocess.Popen(
        command(folder, *RUN), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    assert process.stderr is not None
    seen = b""
    while b"Training" not in seen and process.poll() is None:
        seen += process.stderr.read(1)
    time.sleep(delay)
    if process.poll() is not None:
        sys.exit(f"The run ended before it was killed: {seen.decode()}")
    process.kill()
    process.wait()


def run(options: Namespace, kills: int = 20) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        whole, killed = Path(scratch, "whole"), Path(scratch, "killed")
        train(whole, *RUN)
        mean_delay = 0.5 * metrics(whole)["train_seconds"] / kills
        for _ in range(kills):
            kill_once(killed, random.uniform(0, 2 * mean_delay))
            steps = {
                path.name: lran.load(path).settings["step"] for path in killed.glob("[!.]*.ckpt")
            }
            print("killed; these load, from step:", steps, flush=True)
        train(killed, *RUN)
        weights = [
            torch.load(f / "last.ckpt", weights_only=True)["state_dict"] for f in (whole, killed)
        ]
        torch.testing.assert_close(weights[0], weights[1], atol=0, rtol=0)
        if any(metrics(whole)[key] != metrics(killed)[key] for key in ("models", "validation")):
            sys.exit("The weights agree, but the metrics differ.")
    print(f"After {kills} kills, weights and metrics equal the undisturbed run's bit for bit.")
