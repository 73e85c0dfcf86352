"""Callbacks for an LRANModule. Each works alone."""

from .edmd_reinit import EDMDReinit
from .hard_windows import HardWindows
from .kdmd_baseline import KDMDBaseline
from .spectrum_logger import SpectrumLogger

__all__ = ["EDMDReinit", "HardWindows", "KDMDBaseline", "SpectrumLogger"]
