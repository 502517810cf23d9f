"""A model's data: checked, in double precision, and split into what varies by draw and what does not."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.errors import InputError, suggestion
from starnet.system.channels import Channels, watts
from starnet.system.channels.base import as_tensor


@dataclass(frozen=True, eq=False)
class Arrays(Batch):
    """Tensors by name, with the draws first."""

    named: dict[str, Tensor]

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        mapped = {name: function(each, *(other.named[name] for other in others)) for name, each in self.named.items()}
        return type(self)(mapped)


class UnknownData(InputError, AttributeError):
    """An AttributeError too, so that `hasattr` and `getattr` with a default work."""


class Draw:
    """One draw's data, as a model sees it: `d.G`, or `d["G"]`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        raise UnknownData(f"the data have no '{name}'; {suggestion(name, vars(self))}")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __contains__(self, name: str) -> bool:
        return name in vars(self)


def read_data(data: Any, constants: Mapping[str, Any] | None) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The arrays that have the draws first, and the values that all draws share."""
    data = _of_channels(data) if isinstance(data, Channels) else data
    constants = {} if constants is None else constants
    if isinstance(data, list | tuple) or callable(data):
        raise InputError(
            f"data: expected a mapping from names to arrays, found {type(data).__name__}; stack a list of draws with "
            "{name: np.stack([each[name] for each in draws]) for name in draws[0]}"
        )
    for what, given in (("data", data), ("constants", constants)):
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError(f"{what}: expected a mapping from names to arrays, found {type(given).__name__}")
    for name in sorted(data.keys() & constants.keys()):
        raise InputError(f"'{name}' is in both the data and the constants; keep one")
    values = {name: _value(name, value) for name, value in {**data, **constants}.items()}
    arrays = {name: values.pop(name) for name in data if getattr(values[name], "ndim", 0) > 0}
    if len(lengths := {len(array) for array in arrays.values()}) > 1 or 0 in lengths:
        shapes = ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items())
        raise InputError(
            f"data: expected every array to have the same number of draws, 1 or more, on its first axis, found "
            f"{shapes}; give an array that all draws share in constants=, and a single draw as array[None]"
        )
    return arrays, values


def _of_channels(channels: Channels) -> dict[str, Any]:
    fields = {name: value for name, value in vars(channels).items() if isinstance(value, Tensor)}
    no_link = channels.F.new_zeros(()).expand(*channels.g.shape[:2], channels.F.shape[2])
    return {"direct": no_link} | fields | {"power": watts(channels.p_max_dbm), "noise": watts(channels.noise_dbm)}


def _value(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple) and value and all(isinstance(each, Tensor) for each in value):
        value = torch.stack(value) if len({each.shape for each in value}) == 1 else value
    if isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.ndim == 0:
        return str(value)
    tensor = numbers(name, value)
    dtype = value.dtype if isinstance(value, Tensor) else None
    kind = np.asarray(value).dtype.kind if dtype is None else "b" if dtype == torch.bool else "i"
    if kind not in "biu" or (dtype is not None and (dtype.is_floating_point or dtype.is_complex)):
        return tensor
    whole = tensor.bool() if kind == "b" else tensor.long()
    return whole if whole.ndim else whole.item()


def numbers(name: str, value: Any, finite: bool = True) -> Tensor:
    """An ordinary tensor in double precision, real if `value` is."""
    given = isinstance(value, Tensor)
    device = value.device if given else torch.device("cpu")
    tensor = as_tensor(name, value, torch.complex128, device, finite)
    if not (value.is_complex() if given else np.iscomplexobj(value)):
        tensor = tensor.real.contiguous()
    return tensor.clone() if tensor.is_inference() else tensor


def own_generators(arrays: Arrays, draws: int, seed: int) -> list[np.random.Generator]:
    """A generator for each draw, seeded by its own channels, so that its place in a batch does not matter."""
    channels = {name: array for name, array in arrays.named.items() if array.is_complex()} or arrays.named
    parts = [channels[name].numpy(force=True) for name in sorted(channels)]
    digests = (hashlib.sha256(b"".join(part[draw].tobytes() for part in parts)).digest() for draw in range(draws))
    return [np.random.default_rng([seed, *np.frombuffer(digest, np.uint32)]) for digest in digests]
