"""Wall time to the paper's accuracy, beside a plain loop, the peers and the hardware's limit.

Run it on a quiet machine, after reproduce.py. See docs/benchmarks.md.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
import yaml
from plain_loop import PlainLoop
from runs import ROOT, SYSTEMS, error, hardware, metrics, table, train
from stopwatch import step_seconds
from torch.utils.flop_counter import FlopCounterMode

import lran_lightning as lran
from lran_lightning.datamodules import Duffing

THREADS = range(1, min(os.cpu_count() or 1, 8) + 1)
LAP = 32  # Steps that are timed together: whole blocks of batches.
SEARCH: dict[str, list[dict[str, Any]]] = {
    "PyKoopman NNDMD": [  # With L-BFGS, its K overflowed.
        {"widths": [64, 64], "activation": "elu", "batch": 128},
        {"widths": [32, 32, 32], "activation": "tanh", "batch": 128},
        {"widths": [64, 64, 64], "activation": "elu", "batch": 256},
        {"widths": [48, 48, 48, 48], "activation": "elu", "batch": 128},
    ],
    "DLKoopman TrajPred": [
        {"widths": [64, 64], "lr": 3e-3, "batch": 125, "weight": 1.0},
        {"widths": [100], "lr": 1e-3, "batch": 125, "weight": 0.01},
        {"widths": [64, 64, 64], "lr": 1e-3, "batch": 64, "weight": 0.1},
        {"widths": [48, 48, 48, 48], "lr": 3e-3, "batch": 125, "weight": 3.0},
    ],
}


def matmul_rate() -> float:
    a = torch.randn(1500, 1500)
    return 2 * 1500**3 / min(timeit.repeat(lambda: a @ a, number=1, repeat=10))


def operations(run: Path) -> float:
    """Floating-point operations in the networks' products, forward and backward, of a whole run."""
    batch_size = yaml.safe_load((run / "config.yaml").read_text())["data"]["init_args"][
        "batch_size"
    ]
    core, found = lran.load(run).core.requires_grad_(), metrics(run)
    with FlopCounterMode(display=False) as counter:
        rows = torch.zeros(batch_size * found["horizon"], core.sizes.encoder_inputs)
        core.decode(core.encode(rows)).sum().backward()
    return counter.get_total_flops() * found["steps"]


def best_threads(loop: PlainLoop, steps: int) -> int:
    rounds = [[loop.seconds_per_step(steps // 5, n) for n in THREADS] for _ in range(5)]
    return THREADS[np.median(rounds, 0).argmin()]


def timed_steps(system: str, steps: int) -> int:
    return steps // 3 if system == "cylinder" else steps


def speed(out: Path, reproduction: Path, seeds: int, steps: int) -> float:
    """Returns our slowest Duffing run's time. The baseline is timed between our runs."""
    rows, slowest, rate = [], {}, matmul_rate()
    for system in SYSTEMS:
        loop, count = PlainLoop(system), timed_steps(system, steps)  # This also fills the cache.
        threads = best_threads(loop, count // 4)
        runs, plain, whole = [out / f"fast-{system}-{seed}" for seed in range(seeds)], [], []
        for seed, run in enumerate(runs):
            plain.append(loop.seconds_per_step(count, threads))
            whole.append(train(run, "--config", system, "--seed_everything", seed))
        baseline, paper = median(plain) * loop.total, reproduction / f"paper-{system}-0"
        slowest[system] = max(whole)
        rows.append(
            (
                system,
                error(paper) if (paper / "metrics.json").exists() else "not reproduced yet",
                round(baseline),
                median(error(run) for run in runs),
                median(whole),
                median(metrics(run)["train_seconds"] for run in runs),
                baseline / median(whole),
                operations(runs[0]) / rate,
            )
        )
    header = ["System", "Paper recipe's error", "Plain loop (s)", "Our error", "Whole process (s)"]
    header += ["Training alone (s)", "Times sooner", "Limit (s)"]
    table(f"Time to accuracy (products run at {rate / 1e9:.0f} GFLOP/s)", header, rows)
    return slowest["duffing"]


def paper_steps(laps: int) -> None:
    rows = []
    for system in SYSTEMS:
        loop = PlainLoop(system)
        rivals = tuple(partial(loop.seconds_per_step, LAP, threads) for threads in THREADS)
        found = 1e3 * np.array(step_seconds(f"paper/{system}", LAP, laps, rivals=rivals))
        best = int(np.median(found[:, 1:], 0).argmin())
        ours, plain = found[:, 0], found[:, 1 + best]
        low, ratio, high = np.quantile(ours / plain, [0.25, 0.5, 0.75])
        spread = f"{ratio:.2f} ({low:.2f} to {high:.2f})"
        rows.append((system, THREADS[best], np.median(plain), np.median(ours), spread))
    header = "System", "Its threads", "Plain loop (ms)", "Ours (ms)", "Ratio (quartiles)"
    table("A step of the paper's recipe", header, rows)


def peer_errors(python: str, folder: str, **request: Any) -> dict[str, float]:
    script = str(ROOT / "scripts" / "peers.py")
    command = [python, script, json.dumps({**request, "data": "data.npz"})]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}  # As ours uses.
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{request['peer']} failed:\n{done.stderr[-1500:]}")
    return json.loads(done.stdout.splitlines()[-1])


def peers(out: Path, python: str, seeds: int, seconds: float) -> None:
    """One run at a time, as ours were. Seed 0 chooses the settings, which the others repeat."""
    ours = median(error(out / f"fast-duffing-{seed}") for seed in range(seeds))
    data, rows = Duffing().prepared(), []
    windows = {name: getattr(data, name).sample(20_000).x for name in ("train", "val", "test")}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/data.npz", **{k: x.transpose(0, 1).float() for k, x in windows.items()})
        for peer, latent in product(SEARCH, (3, 32)):
            trial = partial(peer_errors, python, folder, peer=peer, latent=latent, seconds=seconds)
            tried = [(trial(settings=settings, seed=0), settings) for settings in SEARCH[peer]]
            first, best = min(tried, key=lambda pair: pair[0]["val"])
            others = [trial(settings=best, seed=seed) for seed in range(1, seeds)]
            errors = [found["test"] for found in (first, *others)]
            rows.append((peer, latent, median(errors), min(errors), median(errors) / ours, best))
    header = "Peer", "d", "Error", "Best seed", "Times ours", "Best on validation"
    table(f"Peers on Duffing, {seconds:.0f} s of training each; ours: {ours:.3g}", header, rows)


def scaling(laps: int) -> None:
    variants = {
        "10,000 trajectories, horizon 10": (),
        "100,000 trajectories": ("--data.count=100000",),
        "horizon 40": ("--data.count=2000", "--data.snapshots=44", "--data.horizon=40"),
    }
    rounds = [
        [np.median(step_seconds("duffing", LAP, laps, *options)) for options in variants.values()]
        for _ in range(5)
    ]
    table(
        "A step of the Duffing recipe",
        ("Data", "ms"),
        zip(variants, 1e3 * np.median(rounds, 0), strict=True),
    )


def latency(out: Path) -> None:
    model, history = lran.load(out / "fast-duffing-0"), np.array([[0.5, -1.0]])
    core, x = model.core, torch.tensor(history).float()
    K = core.operator.matrix().float()

    @torch.no_grad()
    def bare() -> torch.Tensor:
        path = [core.encoder(x)]
        for _ in range(10):
            path.append(path[-1] @ K)
        return core.decoder(torch.cat(path[1:]))

    calls = {
        "10 Duffing steps, bare networks": bare,
        "through predict": lambda: model.predict(history, 10),
    }
    rounds = [[timeit.timeit(call, number=200) / 200 for call in calls.values()] for _ in range(15)]
    rows = list(zip(calls, 1e3 * np.median(rounds, 0), strict=True))
    np.savetxt(small := out / "small.csv", np.random.default_rng(0).random((200, 3)), delimiter=",")
    for arguments in (["--help"], ["inspect", str(small)]):
        times = []
        for _ in range(5):
            start = time.perf_counter()
            subprocess.run(
                [Path(sys.executable).with_name("lran"), *arguments],
                capture_output=True,
                check=True,
            )
            times.append(1e3 * (time.perf_counter() - start))
        rows.append((f"lran {arguments[0]}", median(times)))
    table("Latency", ("Call", "ms"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"), help="a new folder")
    parser.add_argument("--reproduction", type=Path, default=Path("runs/reproduce"))
    parser.add_argument("--peers", metavar="PYTHON", help="the interpreter of their environment")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1000, help="timed for each seed")
    arguments = parser.parse_args()
    print(hardware())
    seconds = speed(arguments.out, arguments.reproduction, arguments.seeds, arguments.steps)
    paper_steps(laps=40)
    scaling(laps=5)
    latency(arguments.out)
    if arguments.peers:
        peers(arguments.out, str(Path(arguments.peers).absolute()), arguments.seeds, seconds)


if __name__ == "__main__":
    main()
