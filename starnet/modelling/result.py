"""Every reported number, computed from the variables alone: in double precision, and with exact minima."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.core.status import Status
from starnet.modelling.instance import Instance, flat
from starnet.modelling.sets import TINY

TOLERANCE = 1e-6
# Nothing is relative to a bound of zero, so there this share of the other side's usual size is taken as rounding.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Result(Batch):
    """A design for each of B draws, and what it achieves. Every tensor has the draws first.

    objective: [B], in the model's units; that of the returned variables, whether they are feasible or not
    feasible: [B], whether every set and constraint holds to a relative 1e-6, and the objective is finite
    violation: [B], the worst relative violation of a set or a constraint
    status: [B], the codes of `statuses`
    variables: by name, the fixed ones too
    slack: by constraint, how far its sides are apart in their own units; negative where it is broken
    metrics: by name, as given to `reporting`
    maximised: whether a greater objective is better
    history: [B, T] with `trace`, the best feasible objective at the start and after each round, and then the result's
    """

    objective: Tensor
    feasible: Tensor
    violation: Tensor
    status: Tensor
    variables: dict[str, Tensor]
    slack: dict[str, Tensor]
    metrics: dict[str, Tensor]
    maximised: bool
    seconds: float = 0.0
    history: Tensor | None = None

    @property
    def achieved(self) -> Tensor:
        """[B]: the objective where the design is feasible, and NaN elsewhere."""
        return self.objective.where(self.feasible, math.nan)

    @property
    def statuses(self) -> list[Status]:
        return [Status(code) for code in self.status.tolist()]

    def map(self, function: Any, *others: Self) -> Self:
        mapped = super().map(function, *others)
        for field in ("variables", "slack", "metrics"):
            mine, theirs = getattr(self, field), [getattr(other, field) for other in others]
            vars(mapped)[field] = {name: function(mine[name], *(each[name] for each in theirs)) for name in mine}
        return mapped

    def beats(self, other: Self) -> Tensor:
        """[B]: where this design is feasible and better, or else nearer to feasible."""
        better = (self.objective - other.objective) * (1 if self.maximised else -1) > 0
        return torch.where(self.feasible & other.feasible, better, self.violation < other.violation)

    def __repr__(self) -> str:
        mean = float(self.objective.detach()[self.feasible].mean())
        return (
            f"Result(draws={len(self)}, feasible={int(self.feasible.sum())}, mean feasible objective={mean:.6g}, "
            f"variables={list(self.variables)}, slack={list(self.slack)}, metrics={list(self.metrics)})"
        )


def judged(instance: Instance, variables: Mapping[str, Tensor]) -> Result:
    """variables: [B, ...] for each free variable. A fixed one need not lie in its set."""
    inputs = {name: variables[name][:, None] for name in instance.free}
    found = instance.run(lambda where, value: (value, where.violation(value.detach())), inputs)
    lesser, greater = (side.detach() for side in found.sides())
    size, bound = lesser.abs().maximum(greater.abs()), flat(found.bound.values(), found.objective)
    if (bound == 0).any():
        size = size + (bound == 0) * _usual_size(instance) * (ROUNDING / TOLERANCE)
    excess = torch.where(lesser <= greater, 0, (lesser - greater) / (size + TINY))
    # A value that is not finite is in no set, whatever the set's own test makes of it.
    unusable = [0 * value.detach().abs() for value in (found.objective, *found.values.values())]
    violations = flat([excess, *found.notes.values(), *unusable], found.objective).detach()
    violation = violations.nan_to_num(math.inf, math.inf).amax(-1)
    feasible = violation <= TOLERANCE
    status = torch.where(feasible, int(Status.SOLVED), int(Status.INFEASIBLE))
    slack = {name: found.greater[name] - found.lesser[name] for name in found.lesser}
    result = Result(found.objective, feasible, violation, status, found.values, slack, found.metrics, instance.sign > 0)
    return result.map(lambda value: value[:, 0].resolve_conj().contiguous())


def _usual_size(instance: Instance) -> Tensor:
    """[B, 1, C]: the distance between each constraint's sides at random points."""
    lesser, greater = instance.run(lambda where, normal: (where.random(normal), ()), instance.normal(0, 5)).sides()
    return (greater - lesser).detach().abs().nanmedian(1, keepdim=True).values.nan_to_num(0, 0, 0)
