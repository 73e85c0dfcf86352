"""Exchangeable parts, which remember how they were made."""

import inspect
from collections.abc import Collection
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import nn

from .errors import LRANError, undefined
from .plugins import class_path, resolve

Kind = TypeVar("Kind")


class Component(nn.Module):
    """A part that can be named by `class_path` in YAML and rebuilt from a saved model."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self.__dict__["_arguments"] = args, kwargs
        return self

    def __init__(self) -> None:
        super().__init__()

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise undefined(self, "forward")


def _init_args(component: Component) -> dict[str, Any]:
    args, kwargs = component._arguments
    bound = inspect.signature(component.__init__).bind(*args, **kwargs)  # type: ignore[misc]
    bound.apply_defaults()
    named = {}
    for name, value in bound.arguments.items():
        kind = bound.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named.update(value)
        elif kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
        elif value:
            raise LRANError(f"{type(component).__name__} cannot be saved with *{name}. Name them.")
    return named


def changed(component: Any, **arguments: Any) -> Any:
    """A new component like this one, with some other arguments."""
    return type(component)(**_init_args(component) | arguments)


def describe(value: Any) -> Any:
    """A component and its arguments as plain data, which `torch.load` accepts as weights."""
    if isinstance(value, Component):
        return {"class_path": class_path(type(value)), "init_args": describe(_init_args(value))}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | complex | str | torch.Tensor):
        return value
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {key: describe(item) for key, item in value.items()}
    if inspect.isfunction(value):
        return {"function": class_path(value)}
    raise LRANError(
        f"A {type(value).__name__} cannot be saved as a component's argument. Use numbers, "
        "strings, lists, tensors, components or functions."
    )


def rebuild(description: Any, kind: type[Kind], allow: Collection[str]) -> Kind:
    """Undo `describe`. The result must be a `kind`, and whatever it holds a Component."""

    def argument(value: Any) -> Any:
        if isinstance(value, list):
            return [argument(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "class_path" in value:
            return rebuild(value, Component, allow)
        if set(value) == {"function"}:
            return resolve(value["function"], None, allow)
        return {key: argument(item) for key, item in value.items()}

    cls = resolve(description["class_path"], kind, allow)
    return cls(**{name: argument(value) for name, value in description["init_args"].items()})
