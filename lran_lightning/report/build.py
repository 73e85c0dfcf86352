"""Writing a run's report."""

from typing import Any


def write_report(folder: Any, models: Any, data: Any, datamodule: Any, board: Any) -> None:
    """Write report.html."""
