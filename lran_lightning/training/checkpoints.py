"""What a module adds to a Lightning checkpoint, so that it opens without its data."""

from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..component import Component, describe, rebuild
from ..errors import LRANError
from ..plugins import class_path, resolve
from ..presets.base import Constraints, Plan
from .optimizers import MakeOptimizer, plain_optimizer

KEY = "lran_module"


def _describe_optimizer(make: MakeOptimizer) -> dict[str, Any]:
    plain = plain_optimizer(make)
    return {"class_path": class_path(plain.func), "init_args": describe(plain.keywords)}


def describe_parts(parts: dict[str, Any]) -> dict[str, Any]:
    """The parts as plain data. One that has no importable name is described by its own."""
    described: dict[str, Any] = {}
    for name, part in parts.items():
        described[name] = type(part).__name__
        with suppress(LRANError):
            is_optimizer = name == "optimizer" and part is not None
            described[name] = _describe_optimizer(part) if is_optimizer else describe(part)
    return described


def rebuild_part(name: str, description: Any) -> Any:
    if isinstance(description, str):
        raise LRANError(
            f"The checkpoint's {name}, a {description}, could not be stored. Pass one as {name}=."
        )
    if description is None:
        return None
    if name == "optimizer":
        # Stored as lists, settings such as `betas` were tuples.
        stored = description["init_args"].items()
        settings = {
            key: tuple(value) if isinstance(value, list) else value for key, value in stored
        }
        return partial(resolve(description["class_path"], Optimizer), **settings)
    try:
        return rebuild(description, Component, ())
    except LRANError as error:
        raise LRANError(f"{error} For a module, import it first or pass {name}=.") from None


def other_parts(
    stored: dict[str, Any], parts: dict[str, Any], given: Collection[str]
) -> dict[str, Any]:
    """The `stored` parts that differ from these, rebuilt. Those that the user has given stay."""
    own = describe_parts({name: parts[name] for name in stored if name not in given})
    differing = [name for name in own if repr(own[name]) != repr(stored[name])]
    return {name: rebuild_part(name, stored[name]) for name in differing}


def describe_plan(plan: Plan | None) -> dict[str, str] | None:
    """What an entry lacks of a plan: its parts and its sizes are there already."""
    return None if plan is None else {"dynamics": plan.dynamics, "label": plan.label}


def stored_plan(entry: dict[str, Any], given: Collection[str], constraints: Constraints) -> Plan:
    """The plan that a checkpoint was trained by. What the user gives now overrides it."""
    names = entry.get("plan")
    if not isinstance(names, dict):  # Version 2 kept a position in a list.
        names = {"dynamics": "", "label": "the checkpoint's model"}
    parts = {n: rebuild_part(n, part) for n, part in entry["parts"].items() if n not in given}
    return Plan(
        names["dynamics"],
        names["label"],
        constraints.delays or entry["layout"]["delays"],
        constraints.latent_dim or entry["latent_dim"],
        parts,
        start=entry["start"],
    )


def random_state(device: torch.device) -> dict[str, Tensor]:
    """Of the CPU's generator, and of the device's, from which its dropout draws."""
    state = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def set_random_state(state: dict[str, Tensor], device: torch.device) -> None:
    torch.set_rng_state(state["cpu"].cpu())
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].cpu(), device)


def match_average(weights: dict[str, Tensor], averaged: bool) -> None:
    """Let a module that averages its weights load those of one that did not, and the reverse."""
    stored = [name for name in weights if name.startswith("averaged.")]
    if not averaged:
        for name in stored:
            del weights[name]
    elif not stored:
        weights.update({f"averaged.{k}": v for k, v in weights.items() if k.startswith("core.")})


def add_scheduler(checkpoint: dict[str, Any]) -> None:
    """Version 1 had no scheduler, and took the rate from the step."""
    if not checkpoint.get("lr_schedulers"):
        checkpoint["lr_schedulers"] = [{"last_epoch": checkpoint["global_step"]}]


def from_version_1(checkpoint: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    """The module's entry for a run's `last.ckpt` that had none, from the model beside it."""
    add_scheduler(checkpoint)
    parts, observables = dict(model["parts"]), None
    if parts["encoder"]["class_path"].endswith(".AppendedEncoder"):
        observables = parts["encoder"]["init_args"]["observables"]
        parts["encoder"] = parts["encoder"]["init_args"]["network"]
    shortcut = parts["encoder"]["class_path"].endswith(".ShortcutEncoder")
    for name in ("encoder", "decoder") if shortcut else ():
        parts[name] = parts[name]["init_args"]["network"]
    kept = checkpoint.get("callbacks", {}).get("Keeper", {})
    return {
        "format_version": 1,
        "layout": model["layout"],
        "preprocessor": model["preprocessor"],
        "latent_dim": model["latent_dim"],
        "horizon": model["settings"]["horizon"],
        "start": "dmd" if shortcut else "paper",
        "parts": {**parts, "observables": observables},
        "random": [{"cpu": kept["_rng"]}] if "_rng" in kept else [],
    }
