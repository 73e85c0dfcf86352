"""Eigenvalues in the complex plane."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..analysis.spectrum import Spectrum
from ..model.koopman import KoopmanModel
from . import canvas, page, tables
from .canvas import GUIDE, plain
from .fonts import legible
from .section import Report, Section
from .units import per_time


@legible
def plot_spectrum(
    spectra: Spectrum | KoopmanModel | Mapping[str, Spectrum | KoopmanModel],
) -> Figure:
    """Eigenvalues against the unit circle, and the same as growth rates and frequencies.

    Args:
        spectra: A spectrum or a model, or a dict of them by label.
    """
    named = canvas.labelled(spectra, (Spectrum, KoopmanModel))
    several = isinstance(spectra, Mapping)
    figure, (circle, rates) = canvas.panels(2, 2, 1.0, gap=(1.1, 0), legend_rows=int(several))
    angles = np.linspace(0, 2 * np.pi, 200)
    circle.plot(np.cos(angles), np.sin(angles), color=GUIDE, linewidth=1)
    rates.axvline(0, color=GUIDE, linewidth=1)
    handles: dict[str, Any] = {}
    reach, units = 1.0, set()
    for (name, colour), marker in zip(canvas.colours(named).items(), cycle("os^Dv")):
        spectrum, unit = named[name], None
        if isinstance(spectrum, KoopmanModel):
            unit, spectrum = spectrum.preprocessor.layout.time_unit, spectrum.spectrum()
        # Later ones are hollow and larger, so that eigenvalues which agree all stay visible.
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "linestyle": "",
            "markersize": 6,
        }
        if handles:
            style |= {"markerfacecolor": "none", "markersize": 9, "markeredgewidth": 1.3}
        (handles[name],) = circle.plot(spectrum.discrete.real, spectrum.discrete.imag, **style)
        rates.plot(spectrum.growth_rates, spectrum.frequencies, **style)
        if spectrum.growth_rate_errors is not None and spectrum.frequency_errors is not None:
            bars = 1.645 * spectrum.frequency_errors, 1.645 * spectrum.growth_rate_errors
            rates.errorbar(
                spectrum.growth_rates, spectrum.frequencies, *bars, "none", ecolor=colour, capsize=3
            )
        reach = max(reach, spectrum.radius)
        units.add(plain(per_time(spectrum.dt, unit)))
    per = units.pop() if len(units) == 1 else "per unit time"
    circle.set(xlim=(-1.1 * reach, 1.1 * reach), ylim=(-1.1 * reach, 1.1 * reach), aspect="equal")
    rates.margins(0.08)
    canvas.chart(circle, "Re μ", "Im μ")
    canvas.chart(rates, f"growth rate ({per})", f"frequency (cycles {per})")
    rates.ticklabel_format(scilimits=(-4, 4))
    canvas.title(circle, "discrete eigenvalues μ and the unit circle")
    canvas.title(rates, "continuous eigenvalues")
    if several:
        canvas.legend(figure, handles)
    return figure


class SpectrumSection(Section):
    heading = "Eigenvalues"
    CAPTION = (
        "A mode inside the unit circle decays, and one outside grows. A stochastic model has bars "
        "for its 90% intervals."
    )

    def draw(self, report: Report) -> str:
        html = report.figure("spectrum", partial(plot_spectrum, report.named_models), self.CAPTION)
        if "spectrum" not in report.pictures:
            return html
        for name, model in report.named_models.items():
            table = tables.eigenvalues(model)
            html += table if model is report.best else page.folded(f"Those of the {name}", table)
        return html
