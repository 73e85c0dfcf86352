"""Compares a GPU with the CPU, and several devices with one, in results and in speed.

Results are compared over a short run in float64 with Adam, where only rounding may differ.
Speed and the final error come from each recipe as it is shipped.
"""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import torch
from tools.runs import chosen, error, hardware, metrics, table, train

import lran_lightning as lran

SHORT = "--trainer.precision=64-true", "--trainer.max_steps=50", "--trainer.val_check_interval=25"
ADAM = "--model.optimizer=torch.optim.Adam", "--model.optimizer.lr=0.001"
TOLERANCE = 1e-6


def weights(folder: Path) -> torch.Tensor:
    parameters = lran.load(folder / "last.ckpt").core.parameters()
    return torch.cat([parameter.flatten() for parameter in parameters])


def compare(recipe: str, setups: list[tuple[str, int]]) -> Iterator[list]:
    with tempfile.TemporaryDirectory() as scratch:
        for number, (accelerator, devices) in enumerate(setups):
            where = f"--config={recipe}", f"--trainer.accelerator={accelerator}"
            options = *where, f"--trainer.devices={devices}"
            train(short := Path(scratch, f"short-{number}"), *options, *SHORT, *ADAM)
            seconds = train(whole := Path(scratch, f"whole-{number}"), *options)
            gap = float((weights(short) - weights(Path(scratch, "short-0"))).abs().max())
            training = metrics(whole)["train_seconds"]
            yield [recipe, f"{devices} x {accelerator}", gap, error(whole), training, seconds]


def run(options: Namespace) -> None:
    """Without a GPU, two CPU processes stand in."""
    count = torch.cuda.device_count()
    others = [("cuda", n) for n in sorted({1, count})] if count else [("cpu", 2)]
    recipes = chosen(options, ["duffing", "forced_duffing", "cylinder"])
    rows = [row for name in recipes for row in compare(name, [("cpu", 1), *others])]
    header = "Recipe", "Devices", "Weights off the CPU's", "Error", "Training (s)", "Process (s)"
    table(f"Devices, beside {hardware()}", header, rows)
    if not all(row[2] <= TOLERANCE for row in rows):
        sys.exit(f"Some weights differ by more than {TOLERANCE}, which rounding does not explain.")
