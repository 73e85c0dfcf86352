"""Writing `report.html`: at the end of a run, or later from its folder alone."""

import warnings
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

from ..data.prepared import PreparedData
from ..data.records import by_value
from ..errors import LRANError
from ..model.family import member
from ..model.koopman import KoopmanModel
from ..run_folder import write_text
from . import examples, run_files
from .backbones import pack_backbone
from .bands import pack_bands
from .bifurcations import pack_steady
from .events import add_png
from .sections import Report, reason
from .whole_records import pack_runs

REPORT = "report.html"
ON_BOARD = (
    *("free_run", "whole_run", "bifurcations", "backbone", "equilibria", "frequency_response"),
    *("bands", "errors", "spectrum", "forecast", "eigenfunctions", "modes"),
)


def _write(report: Report) -> Path:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Such as a name with a letter that the font lacks.
        html = report.html()
    # A file name that is not valid Unicode must not stop the writing.
    write_text(report.folder / REPORT, html.encode(errors="replace").decode())
    return report.folder / REPORT


def write_report(
    folder: Path, models: dict[str, KoopmanModel], data: PreparedData, datamodule: Any, board: Any
) -> None:
    """Write the report and what a rebuild needs. `board` is a SummaryWriter, or None."""
    stored, notes, draw_state = {}, [], None
    if examples.draws_states(datamodule):
        stored, draw_state = examples.pack_drawing(datamodule), datamodule.draw_state
    best = models.get("best", models["lran"])
    longest = max(best.delays, data.train.delays)
    shown, own = best, data
    if best.parameter_names:  # Most figures are of one member, at a held-out value.
        value = by_value(data.held_out.series)[0][-1]
        stored["parameters"] = best.preprocessor.layout.unscale_parameters(value)
        shown, own = member(best, stored["parameters"]), data.held_out_at(value)
    packers = partial(examples.pack_examples, own, longest), partial(pack_runs, shown, own)
    whole = (partial(pack, best, data) for pack in (pack_backbone, pack_steady))
    for pack in (*packers, partial(pack_bands, shown, own), *whole):
        try:
            stored |= pack()
        except Exception as error:  # The data's file may be gone by now.
            notes.append(f"No example data could be kept. {reason(error)}")
    run_files.write_store(folder, stored)
    if board is not None:
        board.flush()  # The training curves are read from its file.
    saved = {name: model for name, model in models.items() if name in ("lran", "kdmd", "best")}
    report = Report(folder, run_files.read_metrics(folder), saved, stored, draw_state, notes)
    _write(report)
    for name in ON_BOARD if board is not None else ():
        if name in report.pictures:
            add_png(board, f"report/{name}", report.pictures[name], report.metrics["steps"])


def rebuild_report(folder: Path, allow: Collection[str] = ()) -> Path:
    """Write the report again without the data. `allow` is as in `lran.load`."""
    notes: list[str] = []
    metrics, models = run_files.read_metrics(folder), run_files.read_models(folder, allow, notes)
    stored, draw_state = run_files.read_store(folder, notes), None
    if "datamodule" in stored:
        try:
            draw_state = examples.unpack_drawing(stored, allow)
        except Exception as error:  # Importing a user's module can raise anything.
            notes.append(f"States are drawn in the default way, not by draw_state. {reason(error)}")
    try:
        return _write(Report(folder, metrics, models, stored, draw_state, notes))
    except (KeyError, TypeError) as error:
        raise LRANError(
            f"{folder / 'metrics.json'} is damaged ({reason(error)}). Copy the run folder again."
        ) from None
