"""Callbacks for an LRANModule. Each works alone."""

from .edmd_reinit import EDMDReinit
from .kdmd_baseline import KDMDBaseline
from .spectrum_logger import SpectrumLogger

__all__ = ["EDMDReinit", "KDMDBaseline", "SpectrumLogger"]
