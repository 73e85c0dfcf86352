"""The model that a module holds: how it is built, and copied out."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from ..data.prepared import PreparedData
from ..data.preprocessor import Preprocessor
from ..errors import LRANError
from ..model import packing, storage
from ..model.calibration import calibrate
from ..model.core import Core
from ..model.koopman import KoopmanModel, method_name
from ..networks.small import SnapshotDecoder
from ..optim.averaging import Average, detached_copy, follow
from ..optim.gauss_newton import GaussNewton
from ..optim.soap import SOAP
from ..sizes import Sizes
from . import assembly, checkpoints, presets
from .datamodule import TrajectoryDataModule
from .growing import GrowingWindows
from .losses import LikelihoodLoss, LRANLoss


@dataclass
class Outcome:
    """What a run ends with. In here, a model is no submodule.

    Attributes:
        model: The best model, once the Results callback has scored it.
    """

    model: KoopmanModel | None = None


class ModelHolder(LightningModule):
    """The part of LRANModule that builds its model, and keeps its preprocessing."""

    core: Core
    data: PreparedData
    chosen_sizes: dict[str, int]

    def __init__(
        self,
        latent_dim: int | None,
        parts: assembly.Parts,
        start: str,
        average: int,
        pretrained: str | KoopmanModel | None,
        dynamics: str,
        stochastic: bool,
    ) -> None:
        super().__init__()
        # A model that is fine-tuned is not compared with new ones.
        self.dynamics = "linear" if dynamics == "auto" and pretrained is not None else dynamics
        self._stochastic = stochastic or isinstance(parts["loss"], LikelihoodLoss)
        self._given_latent = latent_dim
        self._choice: tuple[int, KoopmanModel | None] | None = None
        self.latent_dim, self.parts, self.start, self.average = latent_dim, parts, start, average
        self._given = {name for name, part in parts.items() if part is not None}
        self._pretrained = [] if pretrained is None else [pretrained]  # Lists are no submodules.
        self.loss = copy.deepcopy(parts["loss"]) or LRANLoss()
        self._first_loss, self.outcome = [self.loss], Outcome()
        self._stored: dict[str, Any] | None = None
        self._random: list[dict[str, Tensor]] = []
        self.warnings: list[str] = []
        self.diverged, self.seed = False, torch.initial_seed()

    @property
    def preprocessor(self) -> Preprocessor:
        return self._fitted[0]

    @property
    def make_optimizer(self) -> checkpoints.MakeOptimizer:
        return self.parts["optimizer"] or SOAP

    @make_optimizer.setter
    def make_optimizer(self, make: checkpoints.MakeOptimizer) -> None:
        self.parts["optimizer"] = make
        self._given.add("optimizer")

    @property
    def windows(self) -> GrowingWindows | None:
        return self.parts["windows"]

    @property
    def stochastic(self) -> bool:
        return self._stochastic or self.parts["noise"] is not None

    @property
    def has_preset(self) -> bool:
        return self.stochastic or self.dynamics in presets.TRAINERS

    @property
    def compares(self) -> bool:
        """Whether its run ends in a comparison. A stochastic module has its own at the start."""
        return self.dynamics == "auto" and not self.stochastic

    @property
    def solves(self) -> bool:
        """Whether its optimizer is Gauss-Newton."""
        return isinstance(checkpoints.probe(self.make_optimizer), GaussNewton)

    @property
    def solved_weights(self) -> int:
        """Those in each row of Gauss-Newton's Jacobian."""
        spared = "decoder." if self.core.decodes_by_regression else "none"
        weights = self.core.own_weights().items()
        return sum(p.numel() for name, p in weights if not name.startswith(spared)) * self.solves

    @property
    def kept(self) -> Core:
        """The weights that are validated and saved."""
        return self.core if self.averaged is None else self.averaged.core

    def _install(self, core: Core, preprocessor: Preprocessor, horizon: int) -> None:
        """Become this model. The preprocessor is no submodule: it stays on the CPU, in float64."""
        self._fitted, self.latent_dim = (preprocessor, horizon), core.sizes.latent
        if self.loss is not self._first_loss[0]:  # A subclass has assigned its own.
            self.parts["loss"] = self.loss
        self.loss = self._first_loss[0] = copy.deepcopy(self.parts["loss"]) or LRANLoss()
        if (core.noise is not None) != any(
            isinstance(m, LikelihoodLoss) for m in self.loss.modules()
        ):
            raise LRANError(
                "A stochastic model trains by a LikelihoodLoss, and no other does. Leave loss out."
            )
        self.loss.build(core.sizes)
        self.loss.to(core.operator_dtype)
        core.operator.requires_grad_(self.loss.trains_operator)
        for name, terms in core.dependence.terms_of().items() if core.dependence else ():
            for term in terms:
                term.requires_grad_(core.get_parameter(name).requires_grad)
        self.core = core.train()
        self._copy_layers()

    def _copy_layers(self) -> None:
        self._plain = [detached_copy(self.core).cpu()]  # In a list, so that it is no submodule.
        # Gauss-Newton's steps are few and large, and have no jitter to average out.
        self.averaged = (
            Average(self.core, self.average) if self.average and not self.solves else None
        )

    def take_data(self, data: PreparedData) -> None:
        """Use these windows; the training ones validate if no others do."""
        if not len(data.val) and len(data.train):
            data.val = data.train
            data.long_val = data.long_val if len(data.long_val) else data.train
            self.warnings.append(
                "No validation data were held back: the checkpoint, the baselines' settings and "
                "the residuals all come from the training data."
            )
        self.data = data

    def _take(self, given: str | KoopmanModel) -> None:
        model = given if isinstance(given, KoopmanModel) else storage.load(given)
        if model.method in ("edmd", "kdmd"):
            raise LRANError(f"{model.method.upper()} has no weights to fine-tune. Fit it again.")
        if self.dynamics in presets.TRAINERS and self.dynamics != model.method:
            raise LRANError(
                f"The pretrained model is a {method_name(model.method)}, not {self.dynamics}. "
                "Leave dynamics out: it is fine-tuned as what it is."
            )
        core = detached_copy(model.core).cpu().requires_grad_()
        self.parts |= copy.deepcopy(packing.parts_of(core))
        self.parts["observables"], self.start = None, "paper"  # Both are in these networks.
        if self._stochastic and core.noise is None:
            raise LRANError("The pretrained model is not stochastic. Leave one of the two out.")
        if isinstance(core.decoder, SnapshotDecoder) or core.noise is not None:
            usual = (
                presets.likelihood_parts() if core.noise else presets.shared_parts(GrowingWindows())
            )
            self.parts |= {name: part for name, part in usual.items() if name not in self._given}
        preprocessor = copy.deepcopy(model.preprocessor).cpu()
        self._install(core, preprocessor, model.settings.get("horizon", 10))

    def constraints(self, datamodule: TrajectoryDataModule) -> presets.Constraints:
        """What a preset may not choose."""
        given = self.parts["operator"] if "operator" in self._given else None
        sizes = {"delays": datamodule.delays, "latent_dim": self._given_latent}
        fixed = {name: size for name, size in sizes.items() if size != self.chosen_sizes.get(name)}
        return presets.Constraints(**fixed, max_delays=datamodule.max_delays, operator=given)

    def plans(self, data: PreparedData, datamodule: TrajectoryDataModule) -> list[presets.Plan]:
        """The preset's models for these data, with every part that was given."""
        given = {name: self.parts[name] for name in self._given}
        found = presets.plans(self.dynamics, data, self.constraints(datamodule), self.stochastic)
        return [replace(plan, parts=plan.parts | given) for plan in found]

    @property
    def has_open_sizes(self) -> bool:
        return self.has_preset and not (hasattr(self, "core") or self._pretrained or self._choice)

    def go_on_from(self, plan: int, model: KoopmanModel | None) -> None:
        """Build this one of `plans`, with the weights of a model that has been tried."""
        self._choice = plan, model

    def first_data(self, datamodule: TrajectoryDataModule) -> PreparedData:
        """Take the data that the model is to be built for."""
        datamodule._keep_gaps(self.stochastic)
        self.take_data(data := assembly.data_for(self.parts, self.latent_dim, datamodule))
        return data

    def _create(self, datamodule: TrajectoryDataModule, dtype: torch.dtype) -> None:
        data = self.first_data(datamodule)
        number, tried = self._choice or (0, None)
        if self.has_preset:
            plan = self.plans(data, datamodule)[number]
            self.parts, self.latent_dim = self.parts | plan.parts, plan.latent_dim
            self.take_data(data := data.with_delays(plan.delays))
        self.parts = assembly.completed(self.parts, data)
        if self.latent_dim is None:
            self.latent_dim = data.chosen["latent_dim"] = assembly.default_latent_dim(
                self.parts, data
            )
        self.parts["operator"] = assembly.with_resonances(
            self.parts["operator"], self.latent_dim, data
        )
        sizes = Sizes.of(data.preprocessor, self.latent_dim)
        core = assembly.assemble(self.parts, self.start, sizes).build().to(dtype).settle()
        if tried is None:
            assembly.initialise(core, self.start, data)
        else:
            core.load_state_dict(tried.core.state_dict())
        self._install(core, data.preprocessor, data.train.horizon)

    @torch.no_grad()
    def build(self, datamodule: TrajectoryDataModule, dtype: torch.dtype) -> None:
        """Take these data, and the first time, size and initialise the model for them.

        The Trainer does this by itself.
        """
        new = not hasattr(self, "core")
        if new and self._pretrained:
            self._take(self._pretrained[0])
        if hasattr(self, "core"):
            datamodule._keep_gaps(self.stochastic)
            self.take_data(datamodule._prepared_like(*self._fitted))
            assembly.check_times(self.core, self.data)
        else:
            self._create(datamodule, dtype)
        self.to(dtype)
        for core in self.core, self.kept:
            core.settle()
        if new and len(self.data.train):
            self.loss.calibrate(self.core, self.data.train.pairs(4096))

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
        follow(core, self.kept) if weights is None else core.load_state_dict(weights)
        core.operator.restore_precision(core.sizes.dt)
        return core.settle().eval()

    def to_model(
        self, weights: dict[str, Tensor] | None = None, step: int | None = None
    ) -> KoopmanModel:
        """The current weights as a model on the CPU, which forecasts in the user's units."""
        core = self.to_core(weights)
        model = KoopmanModel(assembly.method_of(core), copy.deepcopy(self.preprocessor), core)
        step = self.global_step if step is None else step
        model.settings = {"horizon": self._fitted[1], "step": step}
        if hasattr(self, "data") and len(self.data.train):
            return calibrate(model.to(self.device), self.data).cpu()
        if self._stored is not None:
            storage.unpack_findings(model, self._stored)
        return model.cpu()
