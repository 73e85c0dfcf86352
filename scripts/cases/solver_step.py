"""The time of a step of Levenberg-Marquardt, against that of its matrix products alone."""

import time
from argparse import Namespace
from functools import partial
from statistics import median

import torch
from tools.recorded import note
from tools.runs import hardware, table

import lran_lightning as lran
from lran_lightning.data.windows import Batch
from lran_lightning.model.core import Core
from lran_lightning.process_group import ONE_PROCESS
from lran_lightning.training.least_squares import pose
from lran_lightning.training.sensitivity import LARGE
from lran_lightning.workers import one_thread

SPAN, WINDOWS, DELAYS = 400, 30, 20
# States, inputs, outputs and the rank of the feedback.
SIZES = {"small": (4, 1, 1, 2), "medium": (12, 2, 2, 3), "large": (32, 3, 3, 4)}


def seconds(action: partial, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return median(times)


def problem(states: int, inputs: int, outputs: int, rank: int) -> tuple[Core, Batch]:
    operator = lran.ModalOperator(rank, width=4 * rank, feedthrough=True)
    sizes = lran.Sizes(states, outputs, DELAYS, inputs)
    core = Core(lran.ProjectedEncoder(0), operator, lran.SnapshotDecoder(), sizes).build()
    for weight in core.double().settle().parameters():
        torch.nn.init.normal_(weight, std=0.2)
    batch = Batch(torch.randn(SPAN, WINDOWS, sizes.encoder_inputs).double())
    batch.inputs, batch.final = torch.randn(SPAN, WINDOWS, inputs).double().split(SPAN - 1)
    return core, batch


def step(core: Core, batch: Batch, optimizer: lran.GaussNewton) -> None:
    pose(optimizer, core, lran.FreeRunLoss(fade=0), batch, ONE_PROCESS, SPAN * WINDOWS)
    optimizer.step()


def products(transitions: torch.Tensor, states: torch.Tensor, rows: torch.Tensor) -> None:
    """The chain rule through time, and the upper blocks of J^T J."""
    for _ in range(SPAN):
        transitions @ states
    half = rows.shape[1] // 2
    rows[:, :half].T @ rows
    rows[:, half:].T @ rows[:, half:]


def run(options: Namespace) -> None:
    torch.manual_seed(options.seed)
    rows = []
    for name, (states, inputs, outputs, rank) in SIZES.items():
        core, batch = problem(states, inputs, outputs, rank)
        weights = sum(
            p.numel() for part in (core.operator, core.decoder) for p in part.parameters()
        )
        dtype = torch.float32 if weights > LARGE else torch.float64
        operands = (
            torch.randn(WINDOWS, states, states),
            torch.randn(WINDOWS, states, weights),
            torch.randn(SPAN * WINDOWS * outputs, weights, dtype=dtype),
        )
        optimizer = lran.GaussNewton(core.parameters(), free_starts=True)
        with one_thread():
            whole = seconds(partial(step, core, batch, optimizer))
            alone = seconds(partial(products, *operands))
        for key, value in {"weights": weights, "ms": 1e3 * whole, "ratio": whole / alone}.items():
            note(f"solver_step/{name}/{key}", value, options.seed)
        rows.append((name, states, weights, 1e3 * whole, 1e3 * alone, whole / alone))
    header = "Model", "States", "Weights", "Step (ms)", "Products (ms)", "Ratio"
    table(f"A step on {SPAN * WINDOWS:,} rows, on one thread of {hardware()}", header, rows)
