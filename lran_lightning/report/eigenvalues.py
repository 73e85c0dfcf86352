"""A model's modes in order of importance, with the figures that engineers quote."""

import numpy as np

from ..analysis.spectrum import Spectrum
from ..model.koopman import KoopmanModel
from .ranking import Table
from .units import Clock, eigenvalue, number


def by_importance(spectrum: Spectrum, conjugates: bool = False) -> list[int]:
    """Places in the spectrum by falling share of the signal; without shares, slowest first."""
    places = np.arange(len(spectrum)) if conjugates else spectrum.distinct
    if spectrum.shares is not None:
        places = places[np.argsort(-spectrum.shares[places], kind="stable")]
    return places.tolist()


def _with_error(value: float, errors: np.ndarray | None, index: int, clock: Clock) -> str:
    text = number(value / clock.scale, 4)
    if errors is not None and errors[index] > 1e-14:
        text += f" +- {number(errors[index] / clock.scale, 2)}"
    return text


def _share(share: float) -> str:
    if share < 0.001:
        return "below 0.1%"
    # Modes that cancel each other have shares without bound.
    return "over 100%" if share > 1.05 else f"{number(100 * share, 2 if share < 0.1 else 3)}%"


def _row(spectrum: Spectrum, index: int, clock: Clock) -> list[str]:
    rate, frequency = spectrum.continuous[index], spectrum.frequencies[index]
    cells = [str(index), "0", "-", "-"]
    if frequency:
        cells[1:] = [
            _with_error(frequency, spectrum.frequency_errors, index, clock),
            number(clock.scale / frequency, 4),
            f"{number(-100 * rate.real / abs(rate))}%",
        ]
    cells.append(_with_error(rate.real, spectrum.growth_rate_errors, index, clock))
    if spectrum.shares is not None:
        cells.append(_share(spectrum.shares[index]))
    return cells


def table(model: KoopmanModel, detailed: bool = False) -> Table:
    """One row for each real eigenvalue or conjugate pair. `detailed` adds mu and its residual."""
    spectrum, clock = model.spectrum(), Clock.of(model.preprocessor.layout)
    header = ["mode", f"frequency ({clock.cycles})", clock.label("period"), "damping ratio"]
    header.append(f"growth rate ({clock.per})")
    if spectrum.shares is not None:
        header.append("share")
    places = by_importance(spectrum)
    rows = [_row(spectrum, index, clock) for index in places]
    if detailed:
        header += ["eigenvalue μ", "residual"]
        for row, index in zip(rows, places, strict=True):
            residual = None if spectrum.residuals is None else spectrum.residuals[index]
            row += [eigenvalue(spectrum, index, "±"), number(residual, 2)]
    return header, rows
