"""Records of tensors that share a leading draw axis."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Batch:
    """Every tensor field, and every nested batch, has the draws first. Other fields are shared by all draws."""

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        changes: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            rest = [getattr(other, field.name) for other in others]
            if isinstance(value, Tensor):
                changes[field.name] = function(value, *rest)
            elif isinstance(value, Batch):
                changes[field.name] = value.map(function, *rest)
        return replace(self, **changes)

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, draws: Tensor | slice | int) -> Self:
        """The chosen draws; an integer gives a batch of one."""
        chosen = [operator.index(draws)] if isinstance(draws, int) or getattr(draws, "ndim", 1) == 0 else draws  # type: ignore[arg-type]
        return self.map(lambda value: value[chosen])

    def put(self, draws: Tensor, other: Self) -> Self:
        """A copy in which the draws at these indices come from `other`."""
        return self.map(lambda old, new: old.index_copy(0, draws, new), other)

    def where(self, keep: Tensor, other: Self) -> Self:
        """This batch where `keep` [B] holds, and `other` elsewhere."""
        return self.map(lambda mine, theirs: torch.where(per_draw(keep, mine), mine, theirs), other)

    def repeat(self, times: int) -> Self:
        """Each draw `times` times in a row."""
        return self.map(lambda value: value.repeat_interleave(times, 0))

    def to(self, device: torch.device | str) -> Self:
        return self.map(lambda value: value.to(device))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return parts[0].map(lambda *values: torch.cat(values), *parts[1:])


def per_draw(values: Tensor, like: Tensor) -> Tensor:
    """Values [B], shaped to broadcast against `like` [B, ...]."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def power(value: Tensor) -> Tensor:
    """|value|², with a gradient at zero."""
    return value.real.square() + value.imag.square()


def phase(value: Tensor) -> Tensor:
    """value / |value|, and 1 at zero."""
    safe = torch.where(power(value) > torch.finfo(value.dtype).tiny, value, 1)
    return safe * power(safe).rsqrt()


def normalise(value: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Scale to unit norm over `dim`; zero stays zero."""
    return value * (power(value).sum(dim, keepdim=True) + torch.finfo(value.dtype).tiny ** 0.5).rsqrt()
