"""The LRAN as a LightningModule."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..analysis.free_runs import fragility, judge
from ..data.windows import Batch
from ..errors import LRANError, at_least, builtin, check_latent
from ..metrics import Tally, pooled_error
from ..model.dependence import Dependence
from ..model.kalman import step_error
from ..model.koopman import KoopmanModel
from ..networks.dense import Decoder, Encoder, LinearDecoder, LinearEncoder
from ..networks.dictionaries import Dictionary
from ..operators.base import Operator
from ..optim.averaging import has_layers_of
from ..optim.gauss_newton import GaussNewton
from ..optim.guard import guard_gradients
from ..optim.schedules import CosineSchedule, Schedule, Scheduler
from ..process_group import ProcessGroup
from .datamodule import VAL_WINDOWS, TrajectoryDataModule, planned_steps, training_dtype
from .growing import GrowingWindows
from .losses import Loss
from .presets import Dynamics
from .restoring import Restorable

PATIENCE = 25  # Steps in a row without a finite gradient that end a run.


class LRANModule(Restorable):
    """x^_t = decoder(z_t), where an operator advances z_0 = encoder(x_0); by default as z_0 K^t.

    It trains on windows from a TrajectoryDataModule. The first data that it meets fix its sizes and
    its preprocessing, for all later data too.

    Attributes:
        core: The encoder, operator and decoder, once the data have given their sizes.
        data: The windows of the DataModule that is in use.
        lr: If set, as `Tuner.lr_find` does, it replaces the optimizer's learning rate.
        baselines: Models that callbacks fitted, by name; a run scores them beside the LRAN.
        warnings: Sentences for the run's summary and report.
        outcome: Its `model` is the best one, once the Results callback has scored it.
        folder: The run folder, if there is one.
    """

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
        pretrained: str | KoopmanModel | None = None,
        dynamics: Dynamics = "linear",
        windows: GrowingWindows | None = None,
        chosen_sizes: dict[str, int] | None = None,
        dependence: Dependence | None = None,
        stochastic: bool = False,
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
            pretrained: A run folder or model file to fine-tune, or the model itself. It
                brings its networks, operator and preprocessing, in place of those named here.
            dynamics: The preset for all parts that are not given: "linear", "normal_form" or
                "nonlinear". With "auto" this module is the linear one, and a run compares it
                with the others.
            windows: Trains on long windows, and validates by free runs over whole records.
            chosen_sizes: The `latent_dim` and `delays` that a run's config.yaml filled in itself.
                While they keep these values, a preset or a comparison may choose others.
            dependence: How the weights change with the records' parameters, if they have any.
            stochastic: Learn the noise of the dynamics and of the sensors too, by likelihood. The
                parts that are not given are then small ones, for any `dynamics`.
        """
        latent_dim, clip_norm, average = map(builtin, (latent_dim, clip_norm, average))
        parts: dict[str, Any] = {"encoder": encoder, "decoder": decoder, "operator": operator}
        parts |= {"observables": observables, "loss": loss, "optimizer": optimizer}
        parts |= {"schedule": schedule, "windows": windows, "dependence": dependence, "noise": None}
        super().__init__(latent_dim, parts, start, average, pretrained, dynamics, stochastic)
        if dynamics not in get_args(Dynamics):
            raise LRANError(f"dynamics is {dynamics!r}. Choose {', '.join(get_args(Dynamics))}.")
        check_latent(latent_dim)
        at_least(0, average=average)
        if clip_norm is not None and not clip_norm >= 0:
            raise LRANError(f"clip_norm is {clip_norm}. Give a positive number, or 0 for no limit.")
        if start not in ("dmd", "paper"):
            raise LRANError(f"start is {start!r}. Choose dmd or paper.")
        self.chosen_sizes = chosen_sizes or {}
        self.clip_norm, self.use_compile = clip_norm, compile
        self.hparams.update({"clip_norm": clip_norm, "average": average})
        self.lr: float | None = None
        self.baselines: dict[str, KoopmanModel] = {}
        self.folder: Path | None = None
        self._compiled: Any = None

    @property
    def monitor(self) -> str:
        """The logged figure by which checkpoints should be chosen."""
        if self.stochastic:
            return "val/step_error"
        return "val/pooled_error" if self.windows is None else "val/free_run_error"

    def setup(self, stage: str) -> None:
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(datamodule, TrajectoryDataModule):
            raise LRANError("LRANModule needs a TrajectoryDataModule. Pass one as datamodule.")
        self.build(datamodule, training_dtype(self.trainer))
        if not has_layers_of(self.core, self._plain[0]):  # The user has exchanged one.
            self._copy_layers()
        if stage == "fit":
            self.seed = self.trainer.strategy.broadcast(torch.initial_seed())
            self.diverged, self._failures, self._compiled = False, torch.zeros(()), None

    def configure_optimizers(self) -> Any:
        parameters = [
            p for part in (self.core, self.loss) for p in part.parameters() if p.requires_grad
        ]
        optimizer = self.make_optimizer(parameters)
        # Weight decay pulls the model towards its linear part, which must not shrink itself.
        linear = [m for m in self.core.modules() if isinstance(m, LinearEncoder | LinearDecoder)]
        exempt = {p for part in (self.core.operator, *linear) for p in part.parameters()}
        exempt -= set(self.core.operator.nonlinear_parameters())
        for name, terms in self.core.dependence.terms_of().items() if self.core.dependence else ():
            exempt |= set(terms) if self.core.get_parameter(name) in exempt else set()  # type: ignore[arg-type]
        decayed, kept = ([p for p in parameters if (p in exempt) == side] for side in (False, True))
        if (optimizer.defaults.get("weight_decay") or isinstance(optimizer, GaussNewton)) and kept:
            groups: list[Any] = [{"params": kept, "weight_decay": 0.0}, {"params": decayed}]
            optimizer = self.make_optimizer([group for group in groups if group["params"]])
        for group in optimizer.param_groups if self.lr else ():
            group["lr"] = self.lr
        schedule = self.parts["schedule"] or CosineSchedule()
        scheduler = Scheduler(optimizer, schedule, planned_steps(self.trainer))
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def forward(self, batch: Batch) -> Tensor:
        """The forecast of each window from its first snapshot, in preprocessed coordinates."""
        return self.kept(batch)

    def _terms(self, batch: Batch) -> dict[str, Tensor]:
        optimizer = self.trainer.optimizers[0]
        if isinstance(optimizer, GaussNewton):  # It differentiates by itself, in its step.
            with torch.no_grad():
                weights = self.loss.squared_weights(self.core, batch) * batch.weight
                group, snapshots = (
                    ProcessGroup.of(self.trainer),
                    len(self.data.train.series.features),
                )
                return {"loss": optimizer.pose(self.core, batch, weights, group, snapshots)}
        if self.use_compile and self._compiled is None:
            self._compiled = torch.compile(self.loss.forward)
        loss = partial(self._compiled or self.loss, self.core)
        if self.core.dependence is None:
            return loss(batch)
        found, size = self.core.across(loss, batch), batch.x.shape[1]
        return {
            name: torch.stack([terms[name] * len(index) / size for index, terms in found]).sum()
            for name in found[0][1]
        }

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        terms, trainer = self._terms(batch), self.trainer
        # Logging costs as much as a small network's step, so only the steps that are written do.
        every = trainer.log_every_n_steps or 50  # type: ignore[attr-defined]
        if (trainer.global_step + 1) % every == 0 or trainer.is_last_batch:
            named = {f"train/{name}": term.detach() * batch.weight for name, term in terms.items()}
            self.log_dict(named, sync_dist=True, batch_size=1)
        return terms["loss"] if batch.weight == 1 else terms["loss"] * batch.weight

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if not isinstance(self.trainer.optimizers[0], GaussNewton):
            super().backward(loss, *args, **kwargs)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        finite, step = guard_gradients(optimizer, self.clip_norm), self.global_step + 1
        self._failures = (self._failures + 1) * ~finite
        if step % PATIENCE == 0 and self._failures >= PATIENCE:
            self.diverged = self.trainer.should_stop = True
            self.warnings.append(
                f"Training stopped at step {step}: the loss or its gradient was not finite "
                f"for {PATIENCE} steps. The best model so far is kept. Try a lower learning "
                "rate, a shorter horizon or a StableOperator."
            )

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        step = self.global_step + 1
        optimizer.step(closure=optimizer_closure)
        if self.averaged is not None:
            self.averaged.update(self.core, step)

    def validation_error(self) -> float:
        """The figure named by `monitor`, outside the Trainer's loop. All ranks must ask for it."""
        core, group = self.to_core(), ProcessGroup.of(self.trainer)
        if self.stochastic:
            return step_error(core, self.data.val, group)
        if self.windows is not None:
            return judge(core, self.data, group=group) * fragility(core, self.data)
        return pooled_error(core, self.data.val, VAL_WINDOWS, group)

    def on_validation_model_eval(self) -> None:
        super().on_validation_model_eval()
        self._tally = Tally(self.data.val, ProcessGroup.of(self.trainer))

    def on_test_model_eval(self) -> None:
        super().on_test_model_eval()
        self._tally = Tally(self.data.test, ProcessGroup.of(self.trainer))

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._tally.add(self, batch)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._tally.add(self, batch)

    def predict_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """`(window, horizon - 1, *state)` in the user's units: what follows each first snapshot."""
        preprocessor, features = self.preprocessor, self.core.sizes.features
        newest = self(batch) if batch.x.shape[1] else batch.x
        values = preprocessor.inverse(newest[1:, :, -features:].transpose(0, 1).cpu())
        return preprocessor.states(values)

    def _log_errors(self, split: str) -> None:
        errors = self._tally.errors()
        for name in ("mean_relative_error", "pooled_error"):
            self.log(f"{split}/{name}", errors[name], sync_dist=True, reduce_fx="max")

    def on_validation_epoch_end(self) -> None:
        self._log_errors("val")
        if self.windows is not None:
            error = torch.tensor(self.validation_error(), dtype=torch.float64)
            self.log(self.monitor, error.to(self.device), sync_dist=True, reduce_fx="max")

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")
