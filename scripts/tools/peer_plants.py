"""Another library on a public driven record, for so many CPU seconds. It prints JSON.

It runs in the peers' environment, where our package is absent. `benchmark.py peers` starts it.
"""

import argparse
import importlib
import json
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np

from tools import public_records

PEERS = "jax-sysid", "freq-statespace"
RECORDS = "silverbox", "mirror"
UNSCORED = 300  # Rows of the Silverbox. Its response to a wrong start has then died out.
WARM_UP = 1000  # Rows of the mirror.

Simulation = Callable[[np.ndarray], np.ndarray]
"""From the inputs of a record to its outputs, starting at rest."""


def settled_error(
    name: str, simulate: Simulation, y: np.ndarray, u: np.ndarray, first: int
) -> float:
    """The mean over the outputs of a free run's RMSE, from row `first` on.

    A peer starts at rest, so it must settle. The mirror's records are periodic: the end of the
    inputs is played first. On the Silverbox, more rows go unscored.
    """
    if name == "mirror":
        forecast = simulate(np.vstack([u[-WARM_UP:], u]))[WARM_UP:]
    else:
        forecast, first = simulate(u), max(first, UNSCORED)
    error = np.sqrt(((forecast - y)[first:] ** 2).mean(0)).mean()
    return float(error) if np.isfinite(error) else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("record", choices=RECORDS)
    parser.add_argument("data", type=Path)
    parser.add_argument("seconds", type=float)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    case = getattr(public_records, options.record)(options.data)
    peer = importlib.import_module(f"tools.peer_{options.peer.replace('-', '_')}")

    start = time.process_time()
    deadline = start + options.seconds
    simulate = peer.fit(options.record, case.train, case.inputs, case.dt, deadline, options.seed)
    seconds = time.process_time() - start

    errors = [
        case.unit * settled_error(options.record, simulate, y, u, case.history)
        for y, u in zip(case.tests, case.test_inputs, strict=True)
    ]
    by_group = np.reshape(errors, (case.groups or len(errors), -1)).mean(1).tolist()
    print(json.dumps({"errors": by_group, "seconds": seconds, "version": version(options.peer)}))


if __name__ == "__main__":
    main()
