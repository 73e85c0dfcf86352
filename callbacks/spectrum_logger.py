"""K's spectrum in TensorBoard."""

from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from lran_lightning.errors import at_least
from lran_lightning.plots import plot_spectrum
from lran_lightning.training.datamodule import planned_steps


class SpectrumLogger(Callback):
    """After each validation: the spectral radius, and each mode's frequency, growth and residual.

    A few times in a run it also draws the eigenvalues against the unit circle. With parameters,
    these are the ones at the middle of their range.
    """

    def __init__(self, modes: int = 6, pictures: int = 3) -> None:
        """
        Args:
            modes: How many eigenvalues get curves, largest first; a conjugate pair counts once.
            pictures: How many pictures are drawn, evenly over the run.
        """
        at_least(0, modes=modes, pictures=pictures)
        self.modes, self.pictures, self._drawn = modes, pictures, 0

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking or not trainer.is_global_zero or not trainer.loggers:
            return
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            return
        spectrum, step = module.to_model()._central().spectrum(), trainer.global_step
        values = {"spectrum/radius": spectrum.radius}
        for number, index in enumerate(spectrum.distinct[: self.modes]):
            values[f"frequency/mode {number}"] = spectrum.frequencies[index]
            values[f"growth_rate/mode {number}"] = spectrum.growth_rates[index]
            if spectrum.residuals is not None:
                values[f"residual/mode {number}"] = spectrum.residuals[index]
        due = self.pictures * step // max(1, planned_steps(trainer))
        for logger in trainer.loggers:
            logger.log_metrics(values, step)
            if due > self._drawn and isinstance(logger, TensorBoardLogger):
                logger.experiment.add_figure("spectrum/eigenvalues", plot_spectrum(spectrum), step)
        self._drawn = due

    def state_dict(self) -> dict[str, Any]:
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._drawn = state_dict["drawn"]
