"""The paper's systems, some short examples, and users' files."""

from .cylinder import Cylinder, CylinderSweep
from .duffing import Duffing
from .files import FileDataModule
from .forced_duffing import ForcedDuffing
from .hopf import Hopf
from .kuramoto_sivashinsky import KuramotoSivashinsky
from .lusch import DiscreteSpectrum
from .motor import Motor
from .pendulum import Pendulum
from .simulated import Simulated

__all__ = [
    "Cylinder",
    "CylinderSweep",
    "DiscreteSpectrum",
    "Duffing",
    "FileDataModule",
    "ForcedDuffing",
    "Hopf",
    "KuramotoSivashinsky",
    "Motor",
    "Pendulum",
    "Simulated",
]
