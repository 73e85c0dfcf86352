"""What the report shows, in order, and what it says about each figure."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..errors import LRANError
from ..model.family import member, middle, place_of
from ..model.koopman import KoopmanModel, method_name
from ..operators.nonlinear import NonlinearOperator
from ..operators.normal_form import NormalFormOperator
from ..workers import cores, side_by_side
from . import page, tables
from .backbones import draw_backbone
from .bands import plot_bands
from .bifurcations import draw_diagram, points_table, widened
from .curves import plot_errors, plot_hankel, plot_training
from .examples import unpack_examples
from .forecasts import plot_forecast
from .linearised import equilibria_table, plot_equilibria, plot_frequency_response
from .modes import is_planar, plot_eigenfunctions, plot_modes
from .spectra import plot_spectrum
from .states import DrawState, extent
from .whole_records import plot_run

DPI, SCREEN_DPI = 140, 100
CAPTIONS = {
    "free_run": "The longest held-out record, forecast from its first snapshots to its end with "
    "no further look at the data.",
    "whole_run": "The longest record, forecast from its first snapshots to its end. Only the "
    "shaded part was held out; the model has learned from the rest.",
    "bifurcations": "Where the model rests and how far it swings, as the first parameter changes "
    "with any others at the middle of their ranges. The crosses are the ends of those records that "
    "have settled. Below are the slowest eigenvalues at rest. Outside the shaded range, the model "
    "extrapolates.",
    "backbone": "The slowest oscillating mode alone, over the amplitudes of the training data. "
    "The dots are read off those data cycle by cycle, so other modes and noise scatter them.",
    "equilibria": "Where the model rests, within the range of the training data.",
    "frequency_response": "Of the model's linear part, about its main equilibrium. It means "
    "little at frequencies that the inputs did not excite.",
    "errors": "Σ‖forecast − truth‖² / Σ‖truth‖² at each time ahead, in the model's scaled "
    "coordinates. All methods forecast the same windows. Persistence is the forecast that nothing "
    "changes; a linear output rebuilds the state from Koopman modes instead of the decoder.",
    "bands": "A held-out forecast with its 90% band and, with test data, how often such bands hold "
    "the record. A stochastic model's come from its samples, and any other's from its errors on "
    "validation data.",
    "spectrum": "A mode inside the unit circle decays, and one outside grows. The residual, "
    "‖φ(next) − μ φ(now)‖ / ‖φ(now)‖ on held-out data, is the error of one step, noise "
    "included. The share is the part of the signal's variance that a mode carries. A stochastic "
    "model has bars for its 90% intervals, and ± for its standard errors.",
    "forecast": "Held-out data, chosen without regard to the error, and forecast from the first "
    "snapshots.",
    "eigenfunctions": "The slowest eigenfunctions over the range of the training data. They "
    "mean little where there were no data.",
    "modes": "The slowest modes, by regression of the state on the eigenfunctions. Their scale "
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

    def __post_init__(self) -> None:
        self.family = self.best if self.best.parameter_names else None
        if self.family is not None:
            value = self.stored.get("parameters", middle(self.family))
            self.models = {name: member(model, value) for name, model in self.models.items()}
            self.notes.append(f"Forecasts and spectra are shown{place_of(self.best)}.")

    @property
    def best(self) -> KoopmanModel:
        """The winner of a comparison, or else the run's own model."""
        return self.models.get("best", self.models["lran"])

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
        fitting = {n: m for n, m in named.items() if examples and m.delays < len(examples[0])}
        plot = partial(plot_forecast, fitting, examples)
        return self._states("forecast", plot, remark) if examples else ""

    def _spectrum(self, named: dict[str, KoopmanModel]) -> list[str]:
        html = [self._figure("spectrum", partial(plot_spectrum, named))]
        for name, model in named.items() if "spectrum" in self.pictures else ():
            table = tables.eigenvalues(model)
            html.append(
                table if model is self.best else page.folded(f"{name}'s eigenvalues", table)
            )
        return html

    def _runs(self) -> str:
        label, layout = method_name(self.best.method), self.best.preprocessor.layout
        names = [name for name in ("free_run", "whole_run") if f"{name}.times" in self.stored]
        return "\n".join(
            self._figure(name, partial(plot_run, self.stored, name, label, layout))
            for name in names
        )

    def _bands(self) -> str:
        plot = partial(plot_bands, self.best, self.stored, self.metrics.get("coverage"))
        return self._figure("bands", plot) if "bands.lines" in self.stored else ""

    def _bifurcations(self) -> str:
        if (family := self.family) is None:
            return ""
        channel = self.stored.get("steady.channel", 0)
        steady = self.stored.get("steady.points", np.empty((0, 3)))
        diagram = cache(partial(widened, family, channel))
        figure = self._figure(
            "bifurcations", lambda: draw_diagram(family, diagram(), steady, channel)
        )
        table = points_table(family, diagram()) if "bifurcations" in self.pictures else ""
        return page.section("Bifurcations", figure, table)

    def _dynamics(self) -> str:
        """What a nonlinear or a driven model has to show."""
        model, html = self.best, []
        if "backbone.points" in self.stored:
            channel = self.stored["backbone.channel"]
            plot = partial(draw_backbone, model, self.stored["backbone.points"], 0, channel)
            figure = self._figure("backbone", plot)
            cycles = tables.limit_cycles(model, channel) if "backbone" in self.pictures else ""
            html.append(page.section("Backbone", figure, cycles))
        if model.method == "nonlinear" and model.equilibria():
            figure = self._figure("equilibria", partial(plot_equilibria, model))
            html.append(page.section("Equilibria", figure, equilibria_table(model)))
        if model.core.sizes.inputs:
            figure = self._figure("frequency_response", partial(plot_frequency_response, model))
            html.append(page.section("Frequency response", figure))
        if isinstance(model.core.operator, NormalFormOperator | NonlinearOperator):
            html.append(page.section("Equations", page.listing(model.equations())))
        return "\n".join(html)

    def _sections(self) -> list[Callable[[], str]]:
        """Those with figures, each still to be drawn."""
        folder, model = self.folder, self.models["lran"]
        # The winner first. If it is one of the others, it stands for that one too.
        named = {method_name(self.best.method): self.best}
        named |= {n: m for m in self.models.values() if (n := method_name(m.method)) not in named}
        shown = self.best if self.best.method == "normal_form" else model

        def eigenfunctions() -> str:
            if not (is_planar(model) and model.method == "lran" and "limits" in self.stored):
                return ""
            plot = partial(plot_eigenfunctions, model, *map(extent, self.stored["limits"]))
            return self._figure("eigenfunctions", plot)

        def errors() -> str:
            figure = self._figure("errors", partial(plot_errors, folder))
            return page.section("Forecast error", figure, tables.errors(self.metrics))

        def modes() -> str:
            many = model.preprocessor.layout.values > 2
            return self._states("modes", partial(plot_modes, shown)) if many else ""

        def hankel() -> str:
            kdmd = self.models.get("kdmd")
            return self._figure("hankel", partial(plot_hankel, kdmd)) if kdmd else ""

        return [
            self._runs,
            self._bifurcations,
            self._dynamics,
            errors,
            lambda: page.section("Uncertainty", self._bands()),
            lambda: page.section("Spectrum", *self._spectrum(named)),
            lambda: page.section("Example forecasts", self._forecast(named)),
            lambda: page.section("Eigenfunctions", eigenfunctions()),
            lambda: page.section("Koopman modes", modes()),
            lambda: page.section("Hankel singular values", hankel()),
            lambda: page.section(
                "Training", self._figure("training", partial(plot_training, folder))
            ),
        ]

    def _drawn(self) -> list[str]:
        """The sections, dealt out among the cores."""
        sections, count = self._sections(), cores()

        def share(first: int) -> tuple[list[str], dict[str, bytes]]:
            return [draw() for draw in sections[first::count]], self.pictures

        html = [""] * len(sections)
        for first, found in enumerate(side_by_side(partial(share, k) for k in range(count))):
            html[first::count], self.pictures = found[0], self.pictures | found[1]
        return html

    def html(self) -> str:
        folder, metrics, (runs, *others) = self.folder, self.metrics, self._drawn()
        parts = [
            tables.overview(self.best, metrics),
            page.paragraph(" ".join(metrics["verdict"]), "verdict"),
            runs,
            *(page.paragraph(f"Warning: {text}", "warning") for text in metrics["warnings"]),
            *(page.paragraph(note, "note") for note in self.notes),
            page.section("Comparison over whole records", tables.candidates(metrics)),
            *others,
            page.section("Settings", tables.settings(folder, metrics)),
        ]
        return page.document(f"LRAN report: {folder.resolve().name}", parts)
