"""`lran report`."""

from pathlib import Path

from ..report.build import rebuild_report
from .options import model_parser


def main(argv: list[str]) -> None:
    parser = model_parser("report", "Rebuild report.html from a run folder, without the data.")
    arguments = parser.parse_args(argv)
    run = Path(arguments.run).expanduser()
    folder = run.parent if run.is_file() else run
    print(f"Wrote {rebuild_report(folder, arguments.allow)}.")
