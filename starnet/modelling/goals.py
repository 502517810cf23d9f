"""What a model returns: an objective, constraints and metrics."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Never

import torch
from torch import Tensor

from starnet.errors import InputError

# What `minimum` does with its entries while a model runs.
smoothing: ContextVar[Callable[[Tensor], Tensor] | None] = ContextVar("smoothing", default=None)


@dataclass(frozen=True, eq=False)
class Constraint:
    """lesser ≤ greater, elementwise. `bound` is whichever of the two was written on the right."""

    lesser: Tensor
    greater: Tensor
    bound: Tensor


@dataclass(frozen=True, eq=False)
class Goal:
    """`sign` is 1 if the objective is maximised, and −1 if it is minimised."""

    objective: Tensor
    sign: int
    constraints: dict[str, Constraint]
    metrics: dict[str, Tensor] = field(default_factory=dict)

    def reporting(self, /, **metrics: Any) -> "Goal":
        """The same goal, with further quantities of any shape to compute for the returned design."""
        found = {name: _tensor(f"the metric '{name}'", value) for name, value in metrics.items()}
        return replace(self, metrics=self.metrics | found)


def maximise(value: Any, /, *unnamed: Never, **constraints: Constraint) -> Goal:
    """Maximise a real scalar, under constraints that each have a name."""
    _refuse_unnamed("maximise", unnamed)
    return _goal(value, 1, constraints)


def minimise(value: Any, /, *unnamed: Never, **constraints: Constraint) -> Goal:
    """Minimise a real scalar, under constraints that each have a name."""
    _refuse_unnamed("minimise", unnamed)
    return _goal(value, -1, constraints)


def at_least(left: Any, right: Any) -> Constraint:
    """left ≥ right, elementwise, to a relative 1e-6."""
    left, right = _sides("at_least", left, right)
    return Constraint(right, left, right)


def at_most(left: Any, right: Any) -> Constraint:
    """left ≤ right, elementwise, to a relative 1e-6."""
    left, right = _sides("at_most", left, right)
    return Constraint(left, right, right)


def minimum(x: Any) -> Tensor:
    """The least entry over the last axis, or of a list. It is smoothed during the search, and exact in every result."""
    entries, smooth = _entries("minimum", x), smoothing.get()
    return entries.amin(-1) if smooth is None else smooth(entries)


def maximum(x: Any) -> Tensor:
    """The greatest entry over the last axis, or of a list. It is smoothed as `minimum` is."""
    return -minimum(-_entries("maximum", x))


def _refuse_unnamed(function: str, unnamed: tuple[Any, ...]) -> None:
    if unnamed:
        raise InputError(f"give each constraint a name, as in sm.{function}(value, sinr=sm.at_least(sinr, 10))")


def _goal(value: Any, sign: int, constraints: dict[str, Constraint]) -> Goal:
    objective = _real("the objective", value)
    if objective.numel() != 1:
        raise InputError(
            f"the objective: expected a real scalar, found shape {list(objective.shape)}; reduce it, "
            "as with .sum() or sm.minimum"
        )
    for name, constraint in constraints.items():
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"the constraint '{name}': expected sm.at_least(left, right) or sm.at_most(left, right), found "
                f"{getattr(constraint, 'dtype', type(constraint).__name__)}; a comparison such as left >= right "
                "says only yes or no, and the search needs both sides"
            )
    return Goal(objective.reshape(()), sign, constraints)


def _tensor(what: str, value: Any) -> Tensor:
    if isinstance(value, list | tuple) and any(isinstance(each, Tensor) for each in value):
        return torch.stack(torch.broadcast_tensors(*(_tensor(what, each) for each in value)), -1)
    try:
        return torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what}: expected a tensor or a number, found {type(value).__name__}") from None


def _real(what: str, value: Any) -> Tensor:
    tensor = _tensor(what, value)
    if tensor.is_complex():
        raise InputError(
            f"{what}: expected real numbers, found complex ones of shape {list(tensor.shape)}; "
            "take .real, .abs() or sm.power"
        )
    if tensor.dtype == torch.bool:
        raise InputError(f"{what}: expected real numbers, found a comparison; write sm.at_least(left, right)")
    return tensor.double()


def _sides(name: str, left: Any, right: Any) -> tuple[Tensor, ...]:
    sides = _real(f"the left side of {name}", left), _real(f"the right side of {name}", right)
    try:
        return torch.broadcast_tensors(*sides)
    except RuntimeError:
        shapes = " and ".join(str(list(side.shape)) for side in sides)
        raise InputError(f"{name}: expected sides whose shapes broadcast together, found {shapes}") from None


def _entries(name: str, x: Any) -> Tensor:
    entries = torch.atleast_1d(_real(name, x))
    if entries.shape[-1] == 0:
        raise InputError(f"{name}: expected at least one entry on the last axis, found shape {list(entries.shape)}")
    return entries
