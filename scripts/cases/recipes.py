"""The test error of the fast recipes for the paper's three problems, with one seed."""

import tempfile
from argparse import Namespace
from pathlib import Path

from tools.recorded import note_error
from tools.runs import SYSTEMS, chosen, error, table, train


def run(options: Namespace) -> None:
    rows = []
    for system in chosen(options, SYSTEMS):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "run")
            seconds = train(folder, f"--config={system}", f"--seed_everything={options.seed}")
            note_error(f"recipes/{system}/error", error(folder), options.seed)
            rows.append((system, error(folder), seconds))
    table("The fast recipes", ("Recipe", "Mean relative test error", "Seconds"), rows)
