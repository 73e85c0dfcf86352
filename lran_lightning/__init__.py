"""Small, linear, interpretable models of nonlinear dynamical systems, learned from data."""

from pathlib import Path

_checkout = Path(__file__).resolve().parent.parent
if (_checkout / "setup.cfg").is_file():
    # In a checkout the plugin folders stand beside the package, not inside it.
    __path__.append(str(_checkout))
