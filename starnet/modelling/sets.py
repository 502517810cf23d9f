"""The sets that a model's variables lie in. Each describes one variable of one draw."""

import math
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from starnet.core.batch import phase, power
from starnet.errors import InputError

TINY = 1e-150
# How far `inside` stays from a boundary: in radians for a ball or a box, and as a share of the norm for a simplex.
INSET, SIMPLEX_INSET = 0.3, 0.03


class Set:
    """A set of your own needs only `project`:

    >>> class UnitColumns(Set):
    ...     def project(self, value):
    ...         return value / value.norm(dim=0)
    >>> W = variable("W", UnitColumns(N, K))

    The search moves real parameters freely, and `place` maps them to the set. Where a projection has kinks, as a clamp
    has, the search converges faster if `place` is a smooth map instead, with `parameters` as its inverse.
    """

    shape: tuple[int, ...]
    real: bool = False
    # Whether gradients cannot lead from one part of the set to another, so that it needs a local search.
    discrete: bool = False

    def __init__(self, *shape: int) -> None:
        sizes = shape[0] if len(shape) == 1 and isinstance(shape[0], tuple | list) else shape
        if not all(isinstance(size, Integral) and size >= 1 for size in sizes):
            raise InputError(
                f"{type(self).__name__}: expected sizes that are Python integers of 1 or more, found {sizes}; take "
                "them from an array's shape, or give them in the data as integer scalars"
            )
        self.shape = tuple(map(int, sizes))

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.real else torch.complex128

    @property
    def elements(self) -> int:
        """A local search changes one of so many elements at a time: by default, one index of the last axis."""
        return self.shape[-1] if self.shape else 1

    def project(self, value: Tensor) -> Tensor:
        """A point of the set near `value`, or `value` itself if it lies in the set."""
        raise InputError(f"{type(self).__name__}: a set needs a method project(self, value)")

    def relax(self, value: Tensor) -> Tensor:
        """For a discrete set, the projection on a continuous one around it, where the search begins."""
        return self.project(value)

    def parameters(self, value: Tensor) -> Tensor:
        """Real numbers, of any shape, that `place` maps to `value`."""
        return value if self.real else torch.stack([value.real, value.imag])

    def place(self, parameters: Tensor) -> Tensor:
        """Any parameters → a point of the set, or of its relaxation if it is discrete."""
        return self.relax(parameters if self.real else torch.complex(*parameters))

    def extent(self, parameters: Tensor) -> Tensor:
        """The length of a step that would change the value altogether."""
        return torch.linalg.vector_norm(parameters)

    def inside(self, parameters: Tensor) -> Tensor:
        """The parameters, moved off the boundary, where a smooth `place` has no gradient that leads inwards."""
        return parameters

    def random(self, normal: Tensor) -> Tensor:
        """Standard normal numbers of the set's shape and type → a random point."""
        return self.project(normal)

    def start(self, normal: Tensor) -> Tensor:
        """The same numbers → parameters for the search to start from."""
        return self.inside(self.parameters(self.relax(normal) if self.discrete else self.random(normal)))

    def alternatives(self, value: Tensor) -> list[Tensor]:
        """For a discrete set, points whose entries a local search tries in place of those of `value`."""
        return []

    def violation(self, value: Tensor) -> Tensor:
        """How far `value` lies outside the set, relative to the set's size."""
        nearest = self.project(value)
        return (value - nearest).abs().amax() / (nearest.abs().amax() + TINY)

    def faults(self) -> dict[str, Tensor]:
        """Ways in which the set may be empty, and whether it is."""
        return {}

    def _bound(self, name: str, value: Any, shape: tuple[int, ...] = ()) -> Tensor:
        bound = torch.as_tensor(value)
        sizes = zip(reversed(bound.shape), reversed(shape), strict=False)
        if bound.is_complex() or bound.ndim > len(shape) or any(size not in (1, full) for size, full in sizes):
            expected = f"real, and a scalar or of shape {list(shape)}" if shape else "a real scalar"
            raise InputError(
                f"{type(self).__name__}: expected {name} to be {expected}, "
                f"found {bound.dtype} of shape {list(bound.shape)}"
            )
        return bound.double()


class Sphere(Set):
    """Complex, with Σ |x|² = power."""

    def __init__(self, *shape: int, power: Any) -> None:
        super().__init__(*shape)
        self.power = self._bound("power", power)

    def project(self, value: Tensor) -> Tensor:
        value = value + TINY
        return value * (self.power.sqrt() * power(value).sum().rsqrt())

    def parameters(self, value: Tensor) -> Tensor:
        return super().parameters(value) / (self.power.sqrt() + TINY)

    def place(self, parameters: Tensor) -> Tensor:
        return torch.complex(*parameters * (self.power.sqrt() / (torch.linalg.vector_norm(parameters) + TINY)))

    def violation(self, value: Tensor) -> Tensor:
        return (power(value).sum() - self.power).abs() / (self.power + TINY)

    def faults(self) -> dict[str, Tensor]:
        return {"its power is negative; give it in watts, not dBm": self.power < 0}


class Ball(Sphere):
    """Complex, with Σ |x|² ≤ power. x = √power · z sin‖z‖ / ‖z‖ is smooth inside and on the boundary alike."""

    def project(self, value: Tensor) -> Tensor:
        return torch.where(power(value).sum() > self.power, super().project(value), value)

    def parameters(self, value: Tensor) -> Tensor:
        unit = super().parameters(value)
        length = torch.linalg.vector_norm(unit) + TINY
        return unit * (length.clamp(max=1).asin() / length)

    def place(self, parameters: Tensor) -> Tensor:
        length = ((parameters * parameters).sum() + TINY).sqrt()
        return torch.complex(*parameters * (self.power.sqrt() * length.sin() / length))

    def random(self, normal: Tensor) -> Tensor:
        return super().project(normal)

    def inside(self, parameters: Tensor) -> Tensor:
        return parameters * ((math.pi / 2 - INSET) / (torch.linalg.vector_norm(parameters) + TINY)).clamp(max=1)

    def violation(self, value: Tensor) -> Tensor:
        return (power(value).sum() - self.power).relu() / (self.power + TINY)


class Disc(Set):
    """Complex, with |x| ≤ radius in every entry. Each entry is placed as a Ball is."""

    def __init__(self, *shape: int, radius: Any = 1.0) -> None:
        super().__init__(*shape)
        self.radius = self._bound("radius", radius, self.shape)

    def project(self, value: Tensor) -> Tensor:
        return torch.where(value.abs() > self.radius, self.random(value), value)

    def parameters(self, value: Tensor) -> Tensor:
        return super().parameters(phase(value) * (value.abs() / (self.radius + TINY)).clamp(max=1).asin())

    def place(self, parameters: Tensor) -> Tensor:
        length = ((parameters * parameters).sum(0) + TINY).sqrt()
        return torch.complex(*parameters * (self.radius * length.sin() / length))

    def random(self, normal: Tensor) -> Tensor:
        return self.radius * phase(normal)

    def inside(self, parameters: Tensor) -> Tensor:
        return parameters * ((math.pi / 2 - INSET) / (torch.hypot(*parameters) + TINY)).clamp(max=1)

    def violation(self, value: Tensor) -> Tensor:
        return ((value.abs() - self.radius).relu() / (self.radius + TINY)).amax()

    def faults(self) -> dict[str, Tensor]:
        return {"its radius is negative; give it as a linear amplitude, not in dB": (self.radius < 0).any()}


class Simplex(Set):
    """Real and non-negative, with Σ x = total. x = total · z² / Σ z²."""

    real = True

    def __init__(self, n: int, total: Any = 1.0) -> None:
        super().__init__(n)
        self.total = self._bound("total", total)

    def project(self, value: Tensor) -> Tensor:
        return self.place((value.relu() + TINY).sqrt())

    def parameters(self, value: Tensor) -> Tensor:
        return (value.relu() / (self.total + TINY)).sqrt()

    def place(self, parameters: Tensor) -> Tensor:
        squares = parameters * parameters
        return squares * (self.total / (squares.sum() + TINY**2))

    def inside(self, parameters: Tensor) -> Tensor:
        return parameters.clamp(min=SIMPLEX_INSET / self.shape[0] ** 0.5)

    def random(self, normal: Tensor) -> Tensor:
        """Uniform, as normalised exponential numbers are."""
        return self.place((-torch.special.ndtr(normal).log()).sqrt())

    def violation(self, value: Tensor) -> Tensor:
        return (value.sum() - self.total).abs().maximum(-value.amin()) / (self.total + TINY)

    def faults(self) -> dict[str, Tensor]:
        return {"its total is negative": self.total < 0}


class Box(Set):
    """Real, with low ≤ x ≤ high in every entry. x = low + (high − low) sin² z; either bound may be ±math.inf."""

    real = True

    def __init__(self, *shape: int, low: Any, high: Any) -> None:
        super().__init__(*shape)
        self.low, self.high = self._bound("low", low, self.shape), self._bound("high", high, self.shape)
        bounds = (self.low, self.high)
        self._finite = [not (isinstance(given, float) and math.isinf(given)) for given in (low, high)]
        # With one bound, x = bound ± z².
        self._origin, self._sign = (bounds[0], 1) if self._finite[0] else (bounds[1], -1)

    def project(self, value: Tensor) -> Tensor:
        return value.maximum(self.low).minimum(self.high)

    def parameters(self, value: Tensor) -> Tensor:
        if all(self._finite):
            return ((value - self.low) / (self.high - self.low + TINY)).clamp(0, 1).sqrt().asin()
        return (self._sign * (value - self._origin)).relu().sqrt() if any(self._finite) else value

    def place(self, parameters: Tensor) -> Tensor:
        if all(self._finite):
            return self.low + (self.high - self.low) * parameters.sin().square()
        return self._origin + self._sign * parameters.square() if any(self._finite) else parameters

    def inside(self, parameters: Tensor) -> Tensor:
        """Near the lower bound the parameters are small, so the inset there is relative to the others."""
        if not any(self._finite):
            return parameters
        raised = parameters.maximum(SIMPLEX_INSET * parameters.square().mean().sqrt())
        return raised.clamp(max=math.pi / 2 - INSET / 2) if all(self._finite) else raised

    def random(self, normal: Tensor) -> Tensor:
        if all(self._finite):
            return self.low + (self.high - self.low) * torch.special.ndtr(normal)
        return self.place(normal)

    def violation(self, value: Tensor) -> Tensor:
        size = self.low.nan_to_num(0, 0, 0).abs().maximum(self.high.nan_to_num(0, 0, 0).abs())
        return ((value - self.project(value)).abs() / (size.where(size > 0, value.abs().amax()) + TINY)).amax()

    def faults(self) -> dict[str, Tensor]:
        return {
            "low is above high": (self.low > self.high).any(),
            "an array of bounds holds infinity; give a large number there, or math.inf for the whole bound": (
                (self.low.isinf() & self._finite[0]) | (self.high.isinf() & self._finite[1])
            ).any(),
        }
