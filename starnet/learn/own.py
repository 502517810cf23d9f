"""A user's module and what a checkpoint records of it, whether it serves the downlink or a model."""

import contextlib
import copy
import inspect
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from pydantic import Field, JsonValue
from torch import nn

from starnet.core.plugins import from_plugin
from starnet.core.settings import Settings
from starnet.errors import InputError, suggestion

Module = TypeVar("Module", bound=nn.Module)


class OwnNetwork(Settings):
    """A user's nn.Module class, named as `plugin.Class`, and the keywords that build it."""

    module: str
    arguments: dict[str, JsonValue] = Field(default_factory=dict)


class OwnModule(nn.Module):
    """Wraps a user's module. extras: the names of its `forward`'s parameters."""

    trained_for: dict[str, Any] | None = None
    has_draft = False

    def __init__(self, module: nn.Module, source: OwnNetwork | None = None) -> None:
        super().__init__()
        self.module, self.source = module, source or OwnNetwork(module=reference_to(type(module)))
        self.extras = inspect.signature(module.forward).parameters.keys()
        self.traits = _traits(module)

    def lasting_traits(self) -> dict[str, str]:
        """What has changed since the module was wrapped is its state, such as a counter, and no part of its build."""
        return dict(self.traits.items() & _traits(self.module).items())


class NamedData(dict[str, Any]):
    """A batch of data as a user's method or network gets it: `data["G"]`, or `data.G`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the data have no '{name}'; {suggestion(name, self)}")
        return self[name]


class ModelNetwork(OwnModule):
    """Wraps `forward(data) -> {name: value}` for a user's model. The module gets copies, in its weights' precision."""

    def forward(self, data: Mapping[str, Any]) -> Any:
        weight = next(self.parameters(), torch.zeros((), dtype=torch.float64))
        real = torch.float64 if weight.dtype in (torch.float64, torch.complex128) else torch.float32

        def converted(value: Any) -> Any:
            if not isinstance(value, torch.Tensor | np.ndarray):
                return value
            value = torch.as_tensor(value)
            dtype = real.to_complex() if value.is_complex() else real if value.is_floating_point() else value.dtype
            return value.to(weight.device, dtype, copy=True)

        return self.module(NamedData({name: converted(value) for name, value in data.items()}))


def build(source: OwnNetwork) -> nn.Module:
    """The module of a plugin that the user has loaded. Only a module's class is ever called."""
    kind = from_plugin(source.module)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"{source.module}: expected a subclass of torch.nn.Module, found {type(kind).__name__}")
    try:
        inspect.signature(kind).bind(**source.arguments)
    except TypeError as error:
        raise InputError(f"{source.module} cannot be built from the arguments {source.arguments}: {error}") from None
    return kind(**source.arguments)


def warn_of_other_use(network: nn.Module | None, use: Mapping[str, Any]) -> None:
    """A record holds a list where the training varied. Constants count only if both sides have them."""
    known = getattr(network, "trained_for", None) or {}
    allowed = {key: value if isinstance(value, list) else [value] for key, value in known.items()}
    if other := [key for key in known if key in use and use[key] not in allowed[key]]:
        was, now = (", ".join(f"{key} {each[key]!r}" for key in other) for each in (known, use))
        logging.getLogger(__name__).warning("the network was trained for %s, and is used for %s", was, now)


@contextlib.contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Dropout and batch statistics must not make a design depend on chance, or on the other draws."""
    training = [module for module in network.modules() if module.training]
    try:
        network.eval()
        yield
    finally:
        for module in training:
            module.training = True


def on_device(network: Module, device: torch.device) -> Module:
    """A copy if it must move, since `to` would move the caller's own."""
    placed = all(tensor.device == device for tensor in (*network.parameters(), *network.buffers()))
    return network if placed else copy.deepcopy(network).to(device)


def changed_traits(network: nn.Module | None, stored: Any) -> str:
    """How a module differs from the one whose traits were stored, in words; empty if it does not."""
    if not isinstance(network, OwnModule) or not isinstance(stored, dict):
        return ""
    changed = [name for name, value in network.traits.items() if stored.get(name, value) != value]
    return ", ".join(f"{name} was {stored[name]} and is {network.traits[name]}" for name in changed[:3])


def _traits(module: nn.Module) -> dict[str, str]:
    """What a module's weights do not say of it: its layers that have none, and its plain attributes."""
    traits = {}
    for path, part in module.named_modules(prefix="self"):
        if type(part).__module__.startswith("torch.") and list(part.parameters(recurse=False)):
            continue
        traits[path] = type(part).__name__
        for name, value in vars(part).items():
            if name != "training" and not name.startswith("_"):
                if isinstance(value, bool | int | float | str):
                    traits[f"{path}.{name}"] = repr(value)
                elif inspect.isroutine(value):
                    traits[f"{path}.{name}"] = value.__name__
    return traits


def reference_to(kind: type) -> str:
    """The class as a plugin would name it: by its file's stem."""
    try:
        return f"{Path(inspect.getfile(kind)).stem}.{kind.__name__}"
    except (OSError, TypeError):
        return f"{kind.__module__}.{kind.__name__}"
