"""Figures."""

from typing import Any

from matplotlib.figure import Figure


def plot_spectrum(spectrum: Any) -> Figure:
    return Figure()
