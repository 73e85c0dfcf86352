"""A module that a checkpoint, or a spawned process, restores without its data."""

import multiprocessing
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch

from ..errors import LRANError, check_version
from ..model import packing, storage
from ..process_group import ProcessGroup
from ..sizes import Sizes
from . import assembly, checkpoints
from .holder import ModelHolder

HANDOVER = "handover"


class Restorable(ModelHolder):
    """The part of LRANModule that stores its model beside the weights."""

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
                "plan": self._choice[0] if self._choice else 0,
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
            group = (
                ProcessGroup.of(self.trainer)
                if torch.distributed.is_initialized()
                else ProcessGroup()
            )
            state = checkpoints.random_state(self.device)
            checkpoint[checkpoints.KEY]["random"] = group.gather(state)

    def _restore(self, entry: dict[str, Any], dtype: torch.dtype) -> None:
        """Become the stored model, without its weights. Parts that the user gave are kept."""
        preprocessor = storage.unpack_preprocessor(entry)
        sizes, own = Sizes.of(preprocessor, entry["latent_dim"]), self.parts.copy()
        stored = {n: part for n, part in entry["parts"].items() if n not in self._given}
        described = checkpoints.describe_parts({name: own[name] for name in stored})
        for name, description in stored.items():
            if repr(description) != repr(described[name]):
                self.parts[name] = checkpoints.rebuild_part(name, description)
        same = all(
            own[name] is self.parts[name] for name in (*packing.KINDS, *packing.EXTRAS, "loss")
        )
        if (
            hasattr(self, "core")
            and same
            and (sizes, entry["start"]) == (self.core.sizes, self.start)
        ):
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
        self._restore(entry, next(t.dtype for t in weights.values() if t.is_floating_point()))
        checkpoints.match_average(weights, self.averaged is not None)
        self.seed, self._random = entry.get("seed", self.seed), entry.get("random", [])
        stale = hasattr(self, "data") and self.data.preprocessor is not self.preprocessor
        if stale and (datamodule := getattr(self.trainer, "datamodule", None)):
            self.take_data(datamodule._prepared_like(*self._fitted))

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
            if "result" in handed:  # From our own child, so whatever it names is trusted.
                model = self.outcome.model = storage.trusted(handed["result"][0])
                model.metrics = handed["result"][1]
        self._require_core()
        return super().load_state_dict(state_dict, strict, assign)
