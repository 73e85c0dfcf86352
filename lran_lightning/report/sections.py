"""What the report shows, in order, and what it says about each figure."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..errors import LRANError
from ..model.koopman import KoopmanModel
from . import page, tables
from .curves import plot_errors, plot_hankel, plot_training
from .examples import unpack_examples
from .forecasts import plot_forecast
from .modes import is_planar, plot_eigenfunctions, plot_modes
from .spectra import plot_spectrum
from .states import DrawState, extent

DPI, SCREEN_DPI = 140, 100
CAPTIONS = {
    "errors": "Σ‖forecast − truth‖² / Σ‖truth‖² at each time ahead, in the model's scaled "
    "coordinates. All methods forecast the same windows. Persistence is the forecast that nothing "
    "changes; a linear output rebuilds the state from Koopman modes instead of the decoder.",
    "spectrum": "A mode inside the unit circle decays, and one outside grows. The residual, "
    "‖φ(next) − μ φ(now)‖ / ‖φ(now)‖ on held-out data, is the error of one step, noise "
    "included. The share is the part of the signal's variance that a mode carries.",
    "forecast": "Held-out data, chosen without regard to the error, and forecast from the first "
    "snapshot without re-encoding.",
    "eigenfunctions": "LRAN's slowest eigenfunctions over the range of the training data. They "
    "mean little where there were no data.",
    "modes": "LRAN's slowest modes, by regression of the state on the eigenfunctions. Their scale "
    "and phase are arbitrary.",
    "hankel": "How much each balanced state of the KDMD model matters to its forecasts. A sharp "
    "drop suggests a latent dimension.",
    "training": "The model that is kept is the one with the lowest validation error.",
}


def reason(error: Exception) -> str:
    return str(error) if isinstance(error, LRANError) else f"{type(error).__name__}: {error}"


@dataclass
class Report:
    """One run's report.

    Attributes:
        stored: The content of the folder's report.npz.
        notes: What the reader should know about the report itself.
        pictures: The PNG of each figure that was drawn.
    """

    folder: Path
    metrics: dict[str, Any]
    models: dict[str, KoopmanModel]
    stored: dict[str, Any]
    draw_state: DrawState | None
    notes: list[str]
    pictures: dict[str, bytes] = field(default_factory=dict)

    def _render(self, name: str, plot: Callable[[], Figure], remark: str) -> str:
        figure, png = plot(), io.BytesIO()
        figure.savefig(png, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
        self.pictures[name] = png.getvalue()
        width = round(figure.get_figwidth() * SCREEN_DPI)
        return page.picture(png.getvalue(), width, name, CAPTIONS[name] + remark)

    def _figure(self, name: str, plot: Callable[[], Figure], remark: str = "") -> str:
        try:
            return self._render(name, plot, remark)
        except Exception as error:  # No figure is worth the run.
            return page.paragraph(f"This figure could not be drawn. {reason(error)}", "note")

    def _states(self, name: str, plot: Callable[..., Figure], remark: str = "") -> str:
        """A figure of states, in the DataModule's way if that works."""
        if self.draw_state is None:
            return self._figure(name, plot, remark)
        try:
            return self._render(name, partial(plot, draw_state=self.draw_state), remark)
        except Exception as error:
            default = self._figure(name, plot, remark)
            note = f"draw_state failed, so this is the default drawing. {reason(error)}"
            return page.paragraph(note, "note") * (name in self.pictures) + default

    def _forecast(self, named: dict[str, KoopmanModel]) -> str:
        examples, remark = unpack_examples(self.stored, self.models["lran"].preprocessor), ""
        if "features" in self.stored:
            remark = " The truth is shown as far as the POD modes hold it."
        plot = partial(plot_forecast, named, examples)
        return self._states("forecast", plot, remark) if examples else ""

    def _spectrum(self, named: dict[str, KoopmanModel]) -> list[str]:
        html = [self._figure("spectrum", partial(plot_spectrum, named))]
        for name, model in named.items() if "spectrum" in self.pictures else ():
            table = tables.eigenvalues(model)
            html.append(table if name == "LRAN" else page.folded(f"{name}'s eigenvalues", table))
        return html

    def html(self) -> str:
        folder, metrics, model = self.folder, self.metrics, self.models["lran"]
        named = {name.upper(): own for name, own in self.models.items()}
        eigenfunctions = modes = hankel = ""
        if is_planar(model) and "limits" in self.stored:
            plot = partial(plot_eigenfunctions, model, *map(extent, self.stored["limits"]))
            eigenfunctions = self._figure("eigenfunctions", plot)
        if model.preprocessor.layout.values > 2:
            modes = self._states("modes", partial(plot_modes, model))
        if "kdmd" in self.models:
            hankel = self._figure("hankel", partial(plot_hankel, self.models["kdmd"]))
        errors = self._figure("errors", partial(plot_errors, folder))
        parts = [
            tables.overview(model, metrics),
            page.paragraph(" ".join(metrics["verdict"]), "verdict"),
            *(page.paragraph(f"Warning: {text}", "warning") for text in metrics["warnings"]),
            *(page.paragraph(note, "note") for note in self.notes),
            page.section("Forecast error", errors, tables.errors(metrics)),
            page.section("Spectrum", *self._spectrum(named)),
            page.section("Example forecasts", self._forecast(named)),
            page.section("Eigenfunctions", eigenfunctions),
            page.section("Koopman modes", modes),
            page.section("Hankel singular values", hankel),
            page.section("Training", self._figure("training", partial(plot_training, folder))),
            page.section("Settings", tables.settings(folder, metrics)),
        ]
        return page.document(f"LRAN report: {folder.resolve().name}", parts)
