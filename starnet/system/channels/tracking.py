"""Settings whose real numbers may be given as tensors, so that gradients reach them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import torch
from pydantic import PrivateAttr
from torch import Tensor

from starnet.core.settings import Settings
from starnet.errors import InputError
from starnet.system.channels.fading import Numbers


@dataclass(frozen=True)
class _Given:
    """Values as they were given, tensors inside. Settings compare by their numbers alone."""

    values: dict[str, Any] = field(default_factory=dict, compare=False)


class TrackingSettings(Settings):
    """Fields hold plain numbers. Tensors that require gradients are kept beside them, and read anew at each use."""

    differentiable: ClassVar[frozenset[str]] = frozenset()
    _given: _Given = PrivateAttr(default=_Given())

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**{key: _plain(value) for key, value in values.items()})
        given = {key: value for key, value in values.items() if any(part.requires_grad for part in _tensors(value))}
        if refused := sorted(given.keys() - self.differentiable):
            raise InputError(f"{refused[0]}: no gradient can reach this key; give a plain number")
        self._given = _Given(given)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some values changed; the others keep their tensors."""
        return super().replace(**(self._given.values | changes))

    def _numbers(self, name: str) -> Numbers:
        """A field as an array or, if any field was given a tensor, as a tensor; both in double precision."""
        if not self._given.values:
            return np.array(getattr(self, name), float)[()]
        device = next(_tensors(list(self._given.values.values()))).device
        stacked = _stacked(self._given.values.get(name, getattr(self, name)), getattr(self, name), device)
        return stacked.reshape(np.shape(getattr(self, name)))


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _tensors(part)


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return value.tolist()
    return [_plain(part) for part in value] if isinstance(value, list | tuple) else value


def _stacked(given: Any, checked: Any, device: torch.device) -> Tensor:
    """The tensors in `given`, and the validated numbers for the rest, which may have been text such as "3 m"."""
    if isinstance(given, Tensor):
        return given.to(device, torch.float64)
    if next(_tensors(given), None) is None:
        return torch.tensor(checked, dtype=torch.float64, device=device)
    return torch.stack([_stacked(*pair, device) for pair in zip(given, checked, strict=True)])
