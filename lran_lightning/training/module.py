"""The one LightningModule, which trains every kind of model."""

import copy
import multiprocessing
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from ..analysis.free_runs import Judgement
from ..data.prepared import PreparedData
from ..data.preprocessor import Preprocessor
from ..data.windows import Batch
from ..errors import LRANError, at_least, builtin, check_latent, check_version
from ..metrics import Tally
from ..model import packing, storage
from ..model.calibration import calibrate
from ..model.core import Core
from ..model.dependence import Dependence
from ..model.koopman import KoopmanModel
from ..networks.dense import Decoder, Encoder
from ..networks.dictionaries import Dictionary
from ..operators.base import Operator
from ..optim.averaging import Average, detached_copy, follow, has_layers_of
from ..optim.gauss_newton import GaussNewton
from ..optim.guard import guard_gradients
from ..optim.schedules import CosineSchedule, Schedule, Scheduler
from ..optim.soap import SOAP
from ..plugins import registered
from ..presets.base import Constraints, Plan, Preset
from ..presets.registry import AUTO, check_name, named, preset_for
from ..process_group import ONE_PROCESS, ProcessGroup
from ..sizes import Sizes
from . import assembly, checkpoints, objectives
from .datamodule import TrajectoryDataModule, planned_steps, training_dtype
from .growing import GrowingWindows
from .least_squares import pose
from .loaders import Sampling
from .losses import LikelihoodLoss, Loss, LRANLoss
from .optimizers import MakeOptimizer, optimizer_for, probe
from .start import grow, initialise, settled

PATIENCE = 25  # Steps in a row without a finite gradient that end a run.
HANDOVER = "handover"


@dataclass
class Outcome:
    """What a run ends with. In here, a model is no submodule.

    Attributes:
        model: The best model, once training has ended.
    """

    model: KoopmanModel | None = None


class LRANModule(LightningModule):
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

    core: Core
    data: PreparedData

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
        dynamics: str = "linear",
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
            dynamics: The preset for all parts that are not given: "linear", "normal_form",
                "nonlinear" or a plugin's. With "auto" this module is the linear one, and a run
                compares it with the others.
            windows: Trains on long windows, and validates by free runs over whole records.
            chosen_sizes: The `latent_dim` and `delays` that a run's config.yaml filled in itself.
                While they keep these values, a preset or a comparison may choose others.
            dependence: How the weights change with the records' parameters, if they have any.
            stochastic: Learn the noise of the dynamics and of the sensors too, by likelihood. The
                parts that are not given are then small ones, for any `dynamics`.
        """
        super().__init__()
        latent_dim, clip_norm, average = map(builtin, (latent_dim, clip_norm, average))
        check_name(dynamics)
        check_latent(latent_dim)
        at_least(0, average=average)
        if clip_norm is not None and not clip_norm >= 0:
            raise LRANError(f"clip_norm is {clip_norm}. Give a positive number, or 0 for no limit.")
        if start not in ("dmd", "paper"):
            raise LRANError(f"start is {start!r}. Choose dmd or paper.")
        self.parts: assembly.Parts = {
            "encoder": encoder,
            "decoder": decoder,
            "operator": operator,
            "observables": observables,
            "loss": loss,
            "optimizer": optimizer,
            "schedule": schedule,
            "windows": windows,
            "dependence": dependence,
            "noise": None,
        }
        self.given = {name for name, part in self.parts.items() if part is not None}
        self.dynamics, self.latent_dim = dynamics, latent_dim
        self.start: str = start
        self.chosen_sizes = chosen_sizes or {}
        self.clip_norm, self.average, self.use_compile = clip_norm, average, compile
        self.hparams.update({"clip_norm": clip_norm, "average": average})
        self.loss = copy.deepcopy(loss) or LRANLoss()
        self.lr: float | None = None
        self.plan: Plan | None = None
        self.baselines: dict[str, KoopmanModel] = {}
        self.warnings: list[str] = []
        self.outcome = Outcome()
        self.folder: Path | None = None
        self.diverged, self.seed = False, torch.initial_seed()
        self._given_latent = latent_dim
        self._stochastic = stochastic or isinstance(loss, LikelihoodLoss)
        self._preset: Preset | None = None
        self._stored: dict[str, Any] | None = None
        self._random: list[dict[str, Tensor]] = []
        self._compiled: Any = None
        # In these lists, a model or a loss is no submodule.
        self._pretrained = [] if pretrained is None else [pretrained]
        self._earlier: list[KoopmanModel] = []
        self._first_loss = [self.loss]

    # What it is.

    @property
    def preset(self) -> Preset:
        if self._preset is None:
            self._preset = preset_for(self.dynamics, self._stochastic, self._pretrained_model())
        return self._preset

    def _pretrained_model(self) -> KoopmanModel | None:
        if self._pretrained and not isinstance(self._pretrained[0], KoopmanModel):
            self._pretrained = [storage.load(self._pretrained[0])]
        return self._pretrained[0] if self._pretrained else None  # type: ignore[return-value]

    @property
    def objective(self) -> objectives.Objective:
        if self.stochastic:
            return objectives.LIKELIHOOD
        return objectives.SHORT_FORECASTS if self.windows is None else objectives.FREE_RUNS

    @property
    def monitor(self) -> str:
        """The logged figure by which checkpoints should be chosen."""
        return self.objective.monitor

    @property
    def preprocessor(self) -> Preprocessor:
        return self._fitted[0]

    @property
    def make_optimizer(self) -> MakeOptimizer:
        return self.parts["optimizer"] or SOAP

    @make_optimizer.setter
    def make_optimizer(self, make: MakeOptimizer) -> None:
        self.parts["optimizer"] = make
        self.given.add("optimizer")

    @property
    def windows(self) -> GrowingWindows | None:
        return self.parts["windows"]

    @property
    def stochastic(self) -> bool:
        return self._stochastic or self.parts["noise"] is not None

    @property
    def compares(self) -> bool:
        """Whether its run compares it with other models. With noise, its plans do that."""
        return self.dynamics == AUTO and not (self.stochastic or self._pretrained)

    @property
    def solves(self) -> bool:
        """Whether its optimizer is Gauss-Newton."""
        return isinstance(probe(self.make_optimizer), GaussNewton)

    @property
    def kept(self) -> Core:
        """The weights that are validated and saved."""
        return self.core if self.averaged is None else self.averaged.core

    @property
    def sampling(self) -> Sampling | None:
        """What a DataModule needs to make its batches; None before it has data."""
        if not hasattr(self, "data") or not hasattr(self, "core"):
            return None
        leaps = self.core.operator.leaps and not self.objective.filters
        unknowns = self.core.jacobian_columns if self.solves else 0
        return Sampling(self.data, self.seed, self.windows, leaps, unknowns)

    # Building the model.

    def constraints(self, datamodule: TrajectoryDataModule) -> Constraints:
        """What a preset may not choose."""
        sizes = {"delays": datamodule.delays, "latent_dim": self._given_latent}
        fixed = {name: size for name, size in sizes.items() if size != self.chosen_sizes.get(name)}
        parts = {name: self.parts[name] for name in self.given & {"operator", "observables"}}
        networks = not self.compares and bool(self.given & {"encoder", "decoder"})
        return Constraints(**fixed, **parts, max_delays=datamodule.max_delays, networks=networks)

    @property
    def given_parts(self) -> assembly.Parts:
        return {name: self.parts[name] for name in self.given}

    @property
    def is_open(self) -> bool:
        """Whether a plan has yet to decide its model."""
        return self.preset.has_plans and not (
            hasattr(self, "core") or self._pretrained or self.plan
        )

    def follow_plan(self, plan: Plan, earlier: KoopmanModel | None = None) -> None:
        """Build this plan, with the weights of an `earlier` model of it or of its parent."""
        self.plan, self._earlier = plan, [] if earlier is None else [earlier]

    @property
    def _evens(self) -> str:
        """Which uneven records its models need on an even step."""
        if self.preset.needs_even_samples:
            return "always"
        return "jittered" if self.compares else "never"

    def first_data(self, datamodule: TrajectoryDataModule) -> PreparedData:
        """Take the data that the model is to be built for."""
        grid = assembly.needs_grid(self.parts)
        datamodule._adapt(keep_gaps=self.objective.filters, keep_grid=grid, evens=self._evens)
        assembly.check_width(self.parts, self.latent_dim, datamodule)
        self._take_data(datamodule.prepared())
        return self.data

    def _take_data(self, data: PreparedData) -> None:
        """Use these windows; the training ones validate if no others do."""
        if not len(data.val) and len(data.train):
            data.val = data.train
            data.long_val = data.long_val if len(data.long_val) else data.train
            self.warnings.append(
                "No validation data were held back: the checkpoint, the baselines' settings and "
                "the residuals all come from the training data."
            )
        self.data = data

    @torch.no_grad()
    def build(self, datamodule: TrajectoryDataModule, dtype: torch.dtype) -> None:
        """Take these data, and the first time, size and initialise the model for them.

        The Trainer does this by itself.
        """
        new = not hasattr(self, "core")
        if new and (pretrained := self._pretrained_model()) is not None:
            self._adopt(pretrained)
        if hasattr(self, "core"):
            datamodule._adapt(keep_gaps=self.objective.filters, evens=self._evens)
            self._take_data(datamodule._prepared_like(*self._fitted))
            assembly.check_times(self.core, self.data)
        else:
            self._create(datamodule, dtype)
        self.to(dtype)
        for core in self.core, self.kept:
            core.settle()
        if new and len(self.data.train):
            self.loss.calibrate(self.core, self.data.train.pairs(4096))

    def _create(self, datamodule: TrajectoryDataModule, dtype: torch.dtype) -> None:
        data = self.first_data(datamodule)
        if self.plan is None:  # Without a search, as in the user's own Trainer.
            self.plan = assembly.first_plan(self.preset, data, self.constraints(datamodule))
        if self.plan is not None:
            self.parts |= self.preset.training_parts() | dict(self.plan.parts) | self.given_parts
            self.latent_dim, self.start = self.plan.latent_dim, self.plan.start or self.start
            self._take_data(data := data.with_delays(self.plan.delays))
        self.parts = assembly.completed(self.parts, data)
        if self.latent_dim is None:
            self.latent_dim = assembly.default_latent_dim(self.parts, data)
            data.chosen["latent_dim"] = self.latent_dim
        self.parts["operator"] = settled(self.parts["operator"], self.latent_dim, data)
        sizes = Sizes.of(data.preprocessor, self.latent_dim)
        core = assembly.assemble(self.parts, self.start, sizes).build().to(dtype).settle()
        assembly.check_times(core, data)
        if self._earlier:
            grow(core, self._earlier.pop().core, data)
        else:
            initialise(core, self.start, data)
        self._install(core, data.preprocessor, data.train.horizon)

    def _adopt(self, model: KoopmanModel) -> None:
        """Become a saved model, to fine-tune it."""
        core = detached_copy(model.core).cpu().requires_grad_()
        self.parts |= self.preset.training_parts(model) | self.given_parts
        self.parts |= copy.deepcopy(packing.parts_of(core))
        self.parts["observables"], self.start = None, "paper"  # Both are in these networks.
        preprocessor = copy.deepcopy(model.preprocessor).cpu()
        self._install(core, preprocessor, model.settings.get("horizon", 10))

    def _install(self, core: Core, preprocessor: Preprocessor, horizon: int) -> None:
        """Become this model. The preprocessor is no submodule: it stays on the CPU, in float64."""
        self._fitted, self.latent_dim = (preprocessor, horizon), core.sizes.latent
        if self.loss is not self._first_loss[0]:  # A subclass has assigned its own.
            self.parts["loss"] = self.loss
        self.loss = self._first_loss[0] = assembly.loss_for(self.parts["loss"], core, self.solves)
        self.core = core.train()
        self._copy_layers()

    def _copy_layers(self) -> None:
        self._plain = [detached_copy(self.core).cpu()]  # In a list, so that it is no submodule.
        # Gauss-Newton's steps are few and large, and have no jitter to average out.
        averages = self.average and not self.solves
        self.averaged = Average(self.core, self.average) if averages else None

    # Copying the model out.

    def _require_core(self) -> None:
        if not hasattr(self, "core"):
            raise LRANError(
                "This module has no model yet. Fit it, call build(), or use load_from_checkpoint."
            )

    def _plain_copy(self) -> Core:
        self._require_core()
        return detached_copy(self._plain[0]).to(self.device, self.core.operator_dtype)

    def plain_weights(self) -> dict[str, Tensor]:
        """A copy of the kept weights, without any pruning or normalisation around them."""
        return follow(self._plain_copy(), self.kept).state_dict()

    def to_core(self, weights: dict[str, Tensor] | None = None) -> Core:
        """A copy on the module's device, with the current weights or the given ones."""
        core = self._plain_copy()
        if weights is None:
            follow(core, self.kept)
        else:
            core.load_state_dict(weights)
        core.operator.restore_precision(core.sizes.dt)
        return core.settle().eval()

    def to_model(
        self, weights: dict[str, Tensor] | None = None, step: int | None = None
    ) -> KoopmanModel:
        """The current weights as a model on the CPU, which forecasts in the user's units."""
        core = self.to_core(weights)
        model = KoopmanModel(core.operator.model_method, copy.deepcopy(self.preprocessor), core)
        step = self.global_step if step is None else step
        model.settings = {"horizon": self._fitted[1], "step": step, "preset": self.preset.name}
        if hasattr(self, "data") and len(self.data.train):
            return calibrate(model.to(self.device), self.data).cpu()
        if self._stored is not None:
            storage.unpack_findings(model, self._stored)
        return model.cpu()

    # Training.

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
        weights: list[Tensor] = [*self.core.parameters(), *self.loss.parameters()]
        trained = [weight for weight in weights if weight.requires_grad]
        optimizer = optimizer_for(self.make_optimizer, trained, self.core)
        if self.lr:
            for group in optimizer.param_groups:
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
            group, features = ProcessGroup.of(self.trainer), self.data.train.series.features
            variance = 1.0
            if self.preprocessor.scale is None:
                variance = float(features[:: 1 + features.size // 2**16].var(0).mean()) or 1.0
            rows = len(features)
            return {"loss": pose(optimizer, self.core, self.loss, batch, group, rows, variance)}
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
            logged = {f"train/{name}": term.detach() * batch.weight for name, term in terms.items()}
            self.log_dict(logged, sync_dist=True, batch_size=1)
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
        self.core.operator.constrain()
        if self.averaged is not None:
            self.averaged.update(self.core, step)

    # Validating and testing.

    def validation_error(self) -> float:
        """The figure named by `monitor`, outside the Trainer's loop. All ranks must ask for it."""
        return self.judgement().error

    def judgement(self) -> Judgement:
        """`validation_error`, with what ranks models whose free runs lose their records."""
        return self.objective.error(self.to_core(), self.data, ProcessGroup.of(self.trainer))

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
        self.judged: Judgement | None = None
        if self.objective != objectives.SHORT_FORECASTS:
            self.judged = self.judgement()
            errors = {self.monitor: self.judged.error, "val/early_error": self.judged.early_error}
            for name, value in errors.items():
                if value is not None:
                    error = torch.tensor(value, dtype=torch.float64, device=self.device)
                    self.log(name, error, sync_dist=True, reduce_fx="max")

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")

    # Checkpoints.

    def _entries(self, with_model: bool) -> dict[str, Any]:
        entries: dict[str, Any] = {
            checkpoints.KEY: {
                "format_version": packing.FORMAT_VERSION,
                **packing.pack_preprocessor(self.preprocessor),
                "latent_dim": int(self.core.sizes.latent),
                "horizon": int(self._fitted[1]),
                "start": self.start,
                "parts": checkpoints.describe_parts(self.parts),
                "seed": self.seed,
                "preset": self.preset.name,
                "plan": checkpoints.describe_plan(self.plan),
            }
        }
        if with_model and all(p.isfinite().all() for p in self.kept.parameters()):
            with suppress(LRANError):  # A part without an importable name must not stop training.
                entries |= packing.pack(self.to_model())
        return entries

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if hasattr(self, "core"):
            checkpoint.update(self._entries(self.trainer.is_global_zero))
            # With spawn, the process that started the others is in no group.
            in_group = torch.distributed.is_initialized()
            group = ProcessGroup.of(self.trainer) if in_group else ONE_PROCESS
            state = checkpoints.random_state(self.device)
            checkpoint[checkpoints.KEY]["random"] = group.gather(state)

    def _restore(self, entry: dict[str, Any], dtype: torch.dtype) -> None:
        """Become the stored model, without its weights. Parts that the user gave are kept."""
        preprocessor = storage.unpack_preprocessor(entry)
        sizes = Sizes.of(preprocessor, entry["latent_dim"])
        other = checkpoints.other_parts(entry["parts"], self.parts, self.given)
        self.parts |= other
        same_parts = not other.keys() & {*packing.KINDS, *packing.EXTRAS, "loss"}
        same_sizes = hasattr(self, "core") and sizes == self.core.sizes
        if same_parts and same_sizes and entry["start"] == self.start:
            if not self.preprocessor.matches(preprocessor):
                self._fitted = preprocessor, entry["horizon"]
            return
        self.start = entry["start"]
        for name, option in ("operator", "resonances"), ("dependence", "degree"):
            if getattr(self.parts[name], option, ()) is None:  # The data settled it.
                self.parts[name] = checkpoints.rebuild_part(name, entry["parts"][name])
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            core = assembly.assemble(self.parts, self.start, sizes).build().to(dtype).settle()
        self._install(core, preprocessor, entry["horizon"])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._stored, weights = checkpoint.get(packing.KEY), checkpoint["state_dict"]
        entry = checkpoint.get(checkpoints.KEY)
        if entry is None and self._stored is not None:
            entry = checkpoints.from_version_1(checkpoint, self._stored)
        if entry is None:  # A stock checkpoint of version 1 has weights alone.
            checkpoints.add_scheduler(checkpoint)
            return
        check_version("The checkpoint", entry["format_version"], packing.FORMAT_VERSION)
        if not hasattr(self, "core") and entry.get("preset") in registered("presets"):
            self._preset = named(entry["preset"])
        self._restore(entry, next(t.dtype for t in weights.values() if t.is_floating_point()))
        checkpoints.match_average(weights, self.averaged is not None)
        self.seed, self._random = entry.get("seed", self.seed), entry.get("random", [])
        stale = hasattr(self, "data") and self.data.preprocessor is not self.preprocessor
        if stale and (datamodule := getattr(self.trainer, "datamodule", None)):
            self._take_data(datamodule._prepared_like(*self._fitted))

    def on_train_start(self) -> None:
        if self._random and self.global_step:
            state = self._random[self.global_rank % len(self._random)]
            checkpoints.set_random_state(state, self.device)
        self._random, self._stored = [], None

    def _hands_over(self) -> bool:
        try:
            return multiprocessing.parent_process() is not None and self.trainer.state.finished
        except RuntimeError:  # There is no Trainer.
            return False

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """A spawned process returns only this to its parent, so there it holds the model too."""
        state = super().state_dict(*args, **kwargs)
        if not (args or kwargs) and self._hands_over() and self.trainer.local_rank == 0:
            state[HANDOVER] = self._entries(True) | {"warnings": self.warnings}
            state[HANDOVER]["diverged"] = self.diverged
            baselines = {name: packing.pack(m)[packing.KEY] for name, m in self.baselines.items()}
            state[HANDOVER]["baselines"] = baselines
            if (model := self.outcome.model) is not None:
                state[HANDOVER]["result"] = packing.pack(model)[packing.KEY], model.metrics
        return state

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        if HANDOVER in state_dict:
            state_dict = dict(state_dict)
            handed = state_dict.pop(HANDOVER)
            self.on_load_checkpoint({**handed, "state_dict": state_dict})
            self.warnings, self.diverged = handed["warnings"], handed["diverged"]
            # From our own child, so whatever it names is trusted.
            self.baselines = {name: storage.trusted(m) for name, m in handed["baselines"].items()}
            if "result" in handed:
                model = self.outcome.model = storage.trusted(handed["result"][0])
                model.metrics = handed["result"][1]
        self._require_core()
        return super().load_state_dict(state_dict, strict, assign)
