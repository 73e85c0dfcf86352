"""The report's figures. Each is a matplotlib Figure, made without pyplot."""

from .report.backbones import plot_backbone
from .report.bifurcations import plot_bifurcations
from .report.curves import plot_errors, plot_hankel, plot_training
from .report.forecasts import plot_forecast
from .report.modes import plot_eigenfunctions, plot_modes
from .report.spectra import plot_spectrum

__all__ = [
    "plot_backbone",
    "plot_bifurcations",
    "plot_eigenfunctions",
    "plot_errors",
    "plot_forecast",
    "plot_hankel",
    "plot_modes",
    "plot_spectrum",
    "plot_training",
]
