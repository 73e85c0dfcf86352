"""The LRAN as a LightningModule."""

import copy
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from ..data import defaults
from ..data.prepared import PreparedData
from ..data.windows import Batch
from ..errors import LRANError, at_least, builtin, check_latent
from ..metrics import ForecastError, add_batch, scored_steps
from ..model.calibration import calibrate
from ..model.core import Core
from ..model.koopman import KoopmanModel
from ..networks.composite import AppendedEncoder, ShortcutDecoder, ShortcutEncoder
from ..networks.dense import Decoder, Encoder, LinearDecoder, LinearEncoder, MLPDecoder, MLPEncoder
from ..networks.dictionaries import Dictionary
from ..networks.perceptron import check_dense
from ..operators.linear import DenseOperator, Operator
from ..optim.averaging import Average
from ..optim.guard import GradientGuard
from ..optim.schedules import CosineSchedule, Schedule
from ..optim.soap import SOAP
from ..sizes import Sizes
from .datamodule import TrajectoryDataModule, training_dtype
from .fused import fused_terms
from .losses import Loss, LRANLoss
from .start import dmd_start, paper_start

PATIENCE = 25  # Steps in a row without a finite gradient that end a run.


class LRANModule(LightningModule):
    """x^_t = decoder(encoder(x_0) K^t), trained on windows from a TrajectoryDataModule.

    Attributes:
        core: The encoder, operator and decoder, once the data have given their sizes.
        baselines: Models that callbacks fitted, by name; a run scores them beside the LRAN.
        warnings: Sentences for the run's summary and report.
        folder: The run folder, if there is one.
    """

    core: Core

    def __init__(
        self,
        latent_dim: int | None = None,
        encoder: Encoder | None = None,
        decoder: Decoder | None = None,
        operator: Operator | None = None,
        observables: Dictionary | None = None,
        loss: Loss | None = None,
        start: Literal["dmd", "paper"] = "dmd",
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        schedule: Schedule | None = None,
        clip_norm: float | None = 1.0,
        average: int = 100,
        compile: bool = False,
    ) -> None:
        """
        Args:
            latent_dim: The paper's d. By default, chosen from the training data.
            encoder: By default an MLPEncoder.
            decoder: By default an MLPDecoder.
            operator: By default a DenseOperator, continuous if the samples are irregular.
            observables: Fixed functions that make up the first latent coordinates.
            loss: By default an LRANLoss.
            start: "dmd" puts a linear path beside each network and starts as a DMD model;
                "paper" starts from random networks and a ring of eigenvalues.
            optimizer: Makes the optimizer from the parameters; by default SOAP.
            schedule: By default a CosineSchedule.
            clip_norm: Largest norm of the gradient; None or 0 for no limit.
            average: Validate and keep the average of the weights over about this many steps;
                0 for the weights themselves.
            compile: Use torch.compile, which pays off only in long runs.
        """
        super().__init__()
        latent_dim, clip_norm, average = map(builtin, (latent_dim, clip_norm, average))
        check_latent(latent_dim)
        at_least(0, average=average)
        if clip_norm is not None and not clip_norm >= 0:
            raise LRANError(f"clip_norm is {clip_norm}. Give a positive number, or 0 for no limit.")
        if start not in ("dmd", "paper"):
            raise LRANError(f"start is {start!r}. Choose dmd or paper.")
        self.latent_dim, self.start, self.clip_norm = latent_dim, start, clip_norm
        self.average = average
        self.parts: dict[str, Any] = {
            "encoder": encoder or MLPEncoder(),
            "decoder": decoder or MLPDecoder(),
            "operator": operator,
            "observables": observables,
            "schedule": schedule or CosineSchedule(),
        }
        self.loss = copy.deepcopy(loss) or LRANLoss()
        self.make_optimizer, self.use_compile = optimizer or SOAP, compile
        self.baselines: dict[str, KoopmanModel] = {}
        self.warnings: list[str] = []
        self.folder: Path | None = None
        self.diverged = False

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_current_fx_name":  # Lightning sets this some twenty times a step.
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def _prepared(self, datamodule: TrajectoryDataModule) -> PreparedData:
        parts = self.parts["encoder"], self.parts["decoder"]
        grid = any(getattr(part, "needs_grid", False) for part in parts)
        if grid and datamodule.pod_rank is None:
            datamodule.pod_rank = 0
        if datamodule.pod_rank == 0 and isinstance(parts[0], MLPEncoder):
            # Known before the long pass over the data.
            check_dense(datamodule._state_size(), [*parts[0].widths, self.latent_dim or 1][0])
        return datamodule.prepared()

    def _parts(self, data: PreparedData) -> tuple[Encoder, Operator, Decoder]:
        parts, irregular = copy.deepcopy(self.parts), data.train.series.times is not None
        encoder, decoder = parts["encoder"], parts["decoder"]
        operator = parts["operator"] or DenseOperator(continuous=irregular)
        Core(encoder, operator, decoder, Sizes(0, 0))  # Checks their kinds before they are wrapped.
        if irregular and not operator.continuous:
            raise LRANError(
                "The samples are irregular in time, but the operator is discrete. "
                "Give it continuous: true, or resample the data."
            )
        if self.start == "dmd":
            encoder, decoder = ShortcutEncoder(encoder), ShortcutDecoder(decoder)
        if parts["observables"] is not None:
            encoder = AppendedEncoder(parts["observables"], encoder)
        return encoder, operator, decoder

    @torch.no_grad()
    def build(self, datamodule: TrajectoryDataModule, dtype: torch.dtype) -> None:
        """Size and initialise the model for these data. Training does this by itself."""
        if hasattr(self, "core"):
            return
        self.data = data = self._prepared(datamodule)
        if not len(data.val):
            data.val = data.train
            data.long_val = data.long_val if len(data.long_val) else data.train
            self.warnings.append(
                "No validation data were held back: the checkpoint, the baselines' settings and "
                "the residuals all come from the training data."
            )
        encoder, operator, decoder = self._parts(data)
        if self.latent_dim is None:
            given = sum(map(len, operator.fixed_blocks(data.preprocessor.layout.dt)))
            if isinstance(encoder, AppendedEncoder):
                given += encoder.observables.size(Sizes.of(data.preprocessor, 0).encoder_inputs)
            self.latent_dim = data.chosen["latent_dim"] = given + defaults.latent_dim(data.train)
        core = Core(encoder, operator, decoder, Sizes.of(data.preprocessor, self.latent_dim))
        self._exact_fixed = core.build().operator.fixed
        core.to(dtype).settle()
        dmd_start(core, data) if self.start == "dmd" else paper_start(core)
        self.loss.to(dtype).calibrate(core, data.train.pairs(4096))
        operator.requires_grad_(self.loss.trains_operator)
        self.core = core
        self.averaged = Average(core, self.average) if self.average else None
        self.errors = ForecastError(len(scored_steps(data.val)))
        self._terms = (
            torch.compile(self.loss.forward) if self.use_compile else fused_terms(self.loss, core)
        )

    def setup(self, stage: str) -> None:
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(datamodule, TrajectoryDataModule):
            raise LRANError("LRANModule needs a TrajectoryDataModule. Pass one as datamodule.")
        self.build(datamodule, training_dtype(self.trainer))

    @property
    def kept(self) -> Core:
        """The weights that are validated and saved."""
        return self.core if self.averaged is None else self.averaged.core

    def to_core(self, weights: dict[str, Tensor] | None = None) -> Core:
        """A copy on the CPU, with the current weights or the given ones."""
        core = copy.deepcopy(self.kept).cpu()
        core.zero_grad()
        if weights is not None:
            core.load_state_dict(weights)
        core.operator.fixed = self._exact_fixed
        core.operator.double()
        return core.settle().eval()

    def to_model(
        self, weights: dict[str, Tensor] | None = None, step: int | None = None
    ) -> KoopmanModel:
        """The current weights as a model that forecasts in the user's units."""
        model = KoopmanModel("lran", self.data.preprocessor, self.to_core(weights))
        step = self.global_step if step is None else step
        model.settings = {"horizon": self.data.train.horizon, "step": step}
        return calibrate(model, self.data)

    def configure_optimizers(self) -> Optimizer:
        parameters = [p for p in self.core.parameters() if p.requires_grad]
        self._guard = GradientGuard(parameters, self.clip_norm)
        optimizer = self.make_optimizer(parameters)
        # Weight decay pulls the model towards its linear part, which must not shrink itself.
        linear = [m for m in self.core.modules() if isinstance(m, LinearEncoder | LinearDecoder)]
        exempt = {p for part in (self.core.operator, *linear) for p in part.parameters()}
        decayed, kept = ([p for p in parameters if (p in exempt) == side] for side in (False, True))
        if not optimizer.defaults.get("weight_decay") or not kept:
            return optimizer
        groups: list[dict[str, Any]] = [{"params": kept, "weight_decay": 0.0}, {"params": decayed}]
        return self.make_optimizer([group for group in groups if group["params"]])

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        terms, trainer = self._terms(self.core, batch), self.trainer
        # Logging costs as much as a small network's step, so only the steps that are written do.
        if (batch_idx + 1) % (trainer.log_every_n_steps or 50) == 0:  # type: ignore[attr-defined]
            named = {f"train/{name}": term.detach() * batch.weight for name, term in terms.items()}
            self.log_dict(named, sync_dist=True, batch_size=1)
        return terms["loss"] if batch.weight == 1 else terms["loss"] * batch.weight

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Optimizer) -> None:
        for parameter in self._guard.parameters:  # Without the optimizer's profiling wrappers.
            parameter.grad = None

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self._guard()
        trainer = self.trainer
        step = trainer.global_step
        factor = self.parts["schedule"].forward(step, trainer.max_steps)
        for group in optimizer.param_groups:
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * factor
        if (step + 1) % PATIENCE == 0 and self._guard.failures >= PATIENCE:
            self.diverged = trainer.should_stop = True
            self.warnings.append(
                f"Training stopped at step {step + 1}: the loss or its gradient was not finite "
                f"for {PATIENCE} steps. The best model so far is kept. Try a lower learning "
                "rate, a shorter horizon or a StableOperator."
            )

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        optimizer.step(closure=optimizer_closure)
        if self.averaged is not None:
            self.averaged.update(self.core, self.global_step + 1)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if batch.x.shape[1]:
            add_batch(self.errors, self.kept(batch), batch, self.data.val)
        else:  # A rank without windows still takes part in the sum.
            self.errors.update(batch.x, batch.x)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def _log_errors(self, split: str) -> None:
        errors = self.errors.compute()
        self.errors.reset()
        for name in ("mean_relative_error", "pooled_error"):
            self.log(f"{split}/{name}", errors[name], sync_dist=True, reduce_fx="max")

    def on_validation_epoch_end(self) -> None:
        self._log_errors("val")

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")
