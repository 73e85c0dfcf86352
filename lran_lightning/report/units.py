"""Times, rates and eigenvalues in words, for figures and tables alike."""

from ..analysis.spectrum import Spectrum


def time_label(dt: float | None, unit: str | None) -> str:
    if dt is None:
        return "prediction step"
    return f"prediction time ({unit})" if unit else "prediction time"


def per_time(dt: float | None, unit: str | None) -> str:
    return "per step" if dt is None else f"per {unit or 'unit time'}"


def eigenvalue(spectrum: Spectrum, index: int, sign: str | None = None) -> str:
    """The discrete eigenvalue. `sign` replaces that of its imaginary part."""
    mu = spectrum.discrete[index]
    text = f"{mu.real:.4f}"
    if spectrum._is_paired(index):
        text += f" {sign or '+-'[int(mu.imag < 0)]} {abs(mu.imag):.4f}i"
    return text.replace("-", "−")
