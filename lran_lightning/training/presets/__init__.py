"""What `dynamics` names: the parts of each preset, and the sizes that are worth trying."""

from collections.abc import Iterator

from ...data.prepared import PreparedData
from ...errors import LRANError
from .nonlinear import autonomous_models, driven_models
from .normal_form import normal_forms
from .plan import STOCHASTIC, TRAINERS, Constraints, Dynamics, Plan, most_delays, shared_parts
from .stochastic import likelihood_parts, stochastic_models

__all__ = [
    "STOCHASTIC",
    "TRAINERS",
    "Dynamics",
    "Plan",
    "Constraints",
    "likelihood_parts",
    "most_delays",
    "plans",
    "shared_parts",
]


def plans(
    dynamics: str, data: PreparedData, constraints: Constraints, stochastic: bool = False
) -> Iterator[Plan]:
    """The preset's models for these data, simplest first."""
    if stochastic:
        return stochastic_models(dynamics, data, constraints)
    if dynamics == "normal_form":
        return normal_forms(data, constraints)
    if data.train.series.times is not None:
        raise LRANError('A nonlinear step needs even samples. Resample, or use "normal_form".')
    return (autonomous_models if data.train.series.inputs is None else driven_models)(
        data, constraints
    )
