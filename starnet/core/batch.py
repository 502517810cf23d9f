"""Records of tensors that share a leading draw axis."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Batch:
    """Every tensor field, and every nested batch, has the draws first. Other fields are shared by all draws."""

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """A copy with `function` applied to every tensor. It skips the constructor, and so any checks in it."""
        mapped = object.__new__(type(self))
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                value = function(value, *(getattr(other, name) for other in others))
            elif isinstance(value, Batch):
                value = value.map(function, *(getattr(other, name) for other in others))
            vars(mapped)[name] = value
        return mapped

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, draws: Tensor | slice | int) -> Self:
        """The chosen draws; an integer gives a batch of one."""
        if isinstance(draws, slice) and draws.indices(len(self)) == (0, len(self), 1):
            return self
        chosen = [operator.index(draws)] if isinstance(draws, int) or getattr(draws, "ndim", 1) == 0 else draws  # type: ignore[arg-type]
        return self.map(lambda value: value[chosen])

    def put(self, draws: Tensor, other: Self) -> Self:
        """A copy in which the draws at these indices come from `other`."""
        return self.map(lambda old, new: old.index_copy(0, draws, new), other)

    def write(self, draws: Tensor, other: Self) -> None:
        """As `put`, in place."""
        self.map(lambda old, new: old.index_copy_(0, draws, new), other)

    def blank(self, draws: int) -> Self:
        """Zeros like this batch, for so many draws."""
        return self.map(lambda value: value.new_zeros(draws, *value.shape[1:]))

    def where(self, keep: Tensor, other: Self) -> Self:
        """This batch where `keep` [B] holds, and `other` elsewhere."""
        return self.map(
            lambda mine, theirs: mine if mine is theirs else mine.where(per_draw(keep, mine), theirs), other
        )

    def pick(self, index: Tensor) -> Self:
        """Of fields [B, S, ...], each draw's entry at `index` [B]."""
        draws = torch.arange(len(index), device=index.device)
        return self.map(lambda value: value[draws, index])

    def single_precision(self) -> Self:
        return self._cast({torch.complex128: torch.complex64, torch.float64: torch.float32})

    def double_precision(self) -> Self:
        return self._cast({torch.complex64: torch.complex128, torch.float32: torch.float64})

    def _cast(self, types: dict[torch.dtype, torch.dtype]) -> Self:
        return self.map(lambda value: value.to(types[value.dtype]) if value.dtype in types else value)

    def repeat(self, times: int) -> Self:
        """Each draw `times` times in a row."""
        return self.map(lambda value: value.repeat_interleave(times, 0))

    def to(self, device: torch.device | str) -> Self:
        device = torch.device(device)
        return self.map(lambda value: value if value.device == device else value.to(device))

    def detach(self) -> Self:
        return self.map(lambda value: value.detach() if value.requires_grad else value)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return parts[0] if len(parts) == 1 else parts[0].map(lambda *values: torch.cat(values), *parts[1:])


def per_draw(values: Tensor, like: Tensor) -> Tensor:
    """Values [B], shaped to broadcast against `like` [B, ...]."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def power(value: Tensor) -> Tensor:
    """|value|², with a gradient at zero."""
    # One view of both parts has half the backward operators of two.
    real, imag = (
        torch.view_as_real(value.resolve_conj()).unbind(-1) if value.requires_grad else (value.real, value.imag)
    )
    return torch.addcmul(real * real, imag, imag)


def phase(value: Tensor) -> Tensor:
    """value / |value|, and 1 at zero."""
    safe = torch.where(power(value) > torch.finfo(value.dtype).tiny, value, 1)
    return safe * power(safe).rsqrt()


def normalise(value: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Scale to unit norm over `dim`; zero stays zero."""
    return value * (power(value).sum(dim, keepdim=True) + torch.finfo(value.dtype).tiny ** 0.5).rsqrt()
