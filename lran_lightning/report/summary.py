"""What a run prints at its end."""

from pathlib import Path
from typing import Any

from ..model.family import place_of
from ..model.koopman import KoopmanModel, method_name
from . import verdict


def summary(metrics: dict[str, Any], model: KoopmanModel, folder: Path | None) -> str:
    title = f"{metrics['split'].capitalize()} error over {metrics['horizon']} snapshots"
    lines = []
    for heading, scores in ((title, metrics), *metrics["extra_tests"].items()):
        lines += [
            "",
            f"{heading:<36} {'mean relative':>13} {'pooled':>10}"
            + f" {'whole record':>13}" * (scores is metrics),
        ]
        lines += [
            f"  {verdict.label(name, metrics):<34} {errors['mean_relative_error']:>13.3g} "
            f"{errors['pooled_error']:>10.3g}"
            + (f" {errors['whole_record_error']:>13.3g}" if scores is metrics else "")
            for name, errors in scores["models"].items()
        ]
    lines += [
        "",
        f"Eigenvalues of the {method_name(model.method)}{place_of(member := model._central())}",
        member.spectrum()._table(8),
        "",
        *metrics["verdict"],
    ]
    if metrics["converged"]:
        lines.append(f"Validation had converged, so training stopped at step {metrics['steps']}.")
    lines += [f"Note: {warning}" for warning in metrics["warnings"]]
    if folder is not None:
        lines.append(f"Results are in {folder}; open {folder / 'report.html'}.")
    return "\n".join(lines)
