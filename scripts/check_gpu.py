"""Compares a GPU with the CPU, and several devices with one, in results and in speed.

Results are compared over a short run in float64 with Adam, where only rounding may differ.
Speed and the final error come from each recipe as it is shipped.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
from runs import error, hardware, metrics, table, train

import lran_lightning as lran

SHORT = "--trainer.precision=64-true", "--trainer.max_steps=50", "--trainer.val_check_interval=25"
ADAM = "--model.optimizer=torch.optim.Adam", "--model.optimizer.lr=0.001"
TOLERANCE = 1e-6


def weights(folder: Path) -> torch.Tensor:
    parameters = lran.load(folder / "last.ckpt").core.parameters()
    return torch.cat([parameter.flatten() for parameter in parameters])


def compare(recipe: str, setups: list[tuple[str, int]], steps: int | None) -> Iterator[list]:
    with tempfile.TemporaryDirectory() as scratch:
        for number, (accelerator, devices) in enumerate(setups):
            where = f"--config={recipe}", f"--trainer.accelerator={accelerator}"
            options = *where, f"--trainer.devices={devices}"
            train(short := Path(scratch, f"short-{number}"), *options, *SHORT, *ADAM)
            length = [f"--trainer.max_steps={steps}"] if steps else []
            seconds = train(whole := Path(scratch, f"whole-{number}"), *options, *length)
            gap = float((weights(short) - weights(Path(scratch, "short-0"))).abs().max())
            training = metrics(whole)["train_seconds"]
            yield [recipe, f"{devices} x {accelerator}", gap, error(whole), training, seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipes", nargs="+", default=["duffing", "forced_duffing", "cylinder"])
    parser.add_argument("--devices", type=int, default=torch.cuda.device_count())
    parser.add_argument("--accelerator", default="cuda", help="cpu tries the script without a GPU")
    parser.add_argument("--steps", type=int, help="shortens the timed runs")
    arguments = parser.parse_args()
    if arguments.accelerator == "cuda" and not torch.cuda.is_available():
        sys.exit("PyTorch finds no GPU. To compare CPU processes: --accelerator cpu --devices 2")
    counts = sorted({1, max(1, arguments.devices)})
    setups = list(dict.fromkeys([("cpu", 1), *((arguments.accelerator, n) for n in counts)]))
    rows = [row for name in arguments.recipes for row in compare(name, setups, arguments.steps)]
    header = "Recipe", "Devices", "Weights off the CPU's", "Error", "Training (s)", "Process (s)"
    table(f"Devices, beside {hardware()}", header, rows)
    if not all(row[2] <= TOLERANCE for row in rows):
        sys.exit(f"Some weights differ by more than {TOLERANCE}, which rounding does not explain.")


if __name__ == "__main__":
    main()
