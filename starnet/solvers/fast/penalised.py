"""What the ascent climbs: the objective, less a penalty on overload, over numbers that are free of constraints.

A position is a real row of D numbers:

    beams        C·N complex, scaled to the power of their slot
    theta        2·M complex, projected onto the surface
    savings      one for each time slot, if the objective saves power: the slot spends exp(−x²) of the budget
    odds         one, if the sides take turns: the log-odds of the reflection side's time
    variables    the objective's own

The beams get the norm √M of the coefficients, and the rest is scaled to match, which evens out the curvature.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starnet.core.batch import Batch, normalise, power
from starnet.system.objectives import Objective
from starnet.system.physics.allocation import allocate
from starnet.system.physics.closed_form import TINY, ClosedFormAllocation
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import slot_power
from starnet.system.surfaces import Surface

# At 0 a saving has no gradient, and could never grow.
LEAST_SAVING = 0.3


@dataclass(frozen=True)
class Terms:
    """smoothing: of the penalty on overload
    projected: evaluate on the surface itself, not on its loosened form
    proximal_weight: weight of the squared distance from the loosened surface to the real one
    objective_weight: 0 leaves the penalty alone, for a search of feasibility
    hold_directions, hold_theta: these do not move; beams still trade power
    """

    smoothing: float
    projected: bool = False
    proximal_weight: float = 0.0
    objective_weight: float = 1.0
    hold_directions: bool = False
    hold_theta: bool = False

    @property
    def stretch(self) -> bool:
        """A search of feasibility should move a start no further than it must."""
        return self.objective_weight > 0


@dataclass(frozen=True, eq=False)
class PenalisedObjective(Batch):
    """problem: with_starts, to meet positions [B, S, D]
    scale: [B, 1] or None, the unit of the objective's utility
    packed: [B, ...] or None, the problem as the compiled kernel takes it
    """

    problem: Problem
    surface: Surface
    objective: Objective
    scale: Tensor | None = None
    packed: Tensor | None = None

    @property
    def sizes(self) -> list[int]:
        """Of a position's first four parts."""
        problem = self.problem
        savings = (1 + problem.switched) * self.objective.saves_power
        return [2 * problem.clusters * problem.antennas, 4 * problem.elements, savings, int(problem.switched)]

    @property
    def unit(self) -> float:
        return math.sqrt(self.problem.elements)

    def position(self, points: Point, rates: Tensor | None = None) -> Tensor:
        """Points [B, S, ...] → [B, S, D].

        With the rates [B, S, K] of finished designs, the position is exactly theirs. Without, it is a start's, whose
        variables are kept off values that they could not leave.
        """
        problem, objective, starting = self.problem, self.objective, rates is None
        points = self.surface.apply_gain(problem, points)
        sent = slot_power(problem, points.beams).clamp(min=TINY)
        beams = points.beams * self._by_beam(sent.rsqrt() * self.unit)
        theta = normalise(points.theta, (-2, -1)) * self.unit
        savings = (-sent.log()).clamp(min=LEAST_SAVING**2 if starting else 0).sqrt()[..., : self.sizes[2]]
        odds = savings[..., :0]
        if points.time_share is not None:
            odds = -points.time_share.clamp(min=TINY).log().diff()
        variables = objective.variables(
            problem, lambda: allocate(problem, points).rates if rates is None else rates, starting
        )
        variables = variables.expand(*odds.shape[:2], -1)
        extras = torch.cat([savings, odds, variables], -1) * self.unit
        return torch.cat([_flat(beams), _flat(theta), extras], -1)

    def points(self, position: Tensor, projected: bool = True) -> tuple[Point, Tensor, Tensor]:
        """The points [B, S, ...], their coefficients as projected but not yet energised, and the variables."""
        problem = self.problem
        beams, theta, savings, odds, variables = position.split([*self.sizes, position.shape[-1] - sum(self.sizes)], -1)
        beams, theta = _complex(beams, problem.clusters), _complex(theta, 2)
        level = (slot_power(problem, beams) + TINY).rsqrt()
        if self.objective.saves_power:
            level = level * ((savings / self.unit).square() / -2).exp()
        time_share = None
        if problem.switched:
            turns = torch.cat([odds, -odds], -1).div(self.unit).sigmoid() * problem.on_side.any(-1)
            time_share = turns / turns.sum(-1, keepdim=True)
        # A user's projection may bring constants of another precision.
        theta = (self.surface.project(theta) if projected else self.surface.project_relaxed(theta)).to(beams.dtype)
        point = self.surface.apply_gain(problem, Point(beams * self._by_beam(level), theta, time_share))
        return point, theta, variables / self.unit

    def assess(self, point: Point, variables: Tensor) -> tuple[Tensor, ClosedFormAllocation]:
        """The objective's smooth value [B, S], and the allocation behind it."""
        allocation = ClosedFormAllocation(self.problem, point, self.objective.demands(self.problem, variables))
        return self.objective.estimate(self.problem, allocation, variables), allocation

    def value(self, position: Tensor, terms: Terms) -> Tensor:
        """[B, S]."""
        point, theta, variables = self.points(position, terms.projected)
        value, allocation = self.assess(point, variables)
        utility = self.objective.utility(self.problem, value) * terms.objective_weight
        value = (utility if self.scale is None else utility / self.scale) - allocation.penalty(terms.smoothing)
        if terms.proximal_weight:
            nearest = self.surface.project(theta).detach().to(theta.dtype)
            value = value - terms.proximal_weight * power(theta - nearest).sum((-2, -1))
        return value

    def held(self, gradient: Tensor, position: Tensor, terms: Terms) -> Tensor:
        """The gradient, less its parts in whatever is held."""
        beams, theta, extras = gradient.tensor_split([self.sizes[0], sum(self.sizes[:2])], -1)
        if terms.hold_directions:
            directions = _complex(position[..., : self.sizes[0]], self.problem.clusters)
            directions = normalise(directions, -1)
            along = (_complex(beams, self.problem.clusters) * directions.conj()).real.sum(-1, keepdim=True)
            beams = _flat(along * directions)
        return torch.cat([beams, theta * (not terms.hold_theta), extras], -1)

    def radius(self, position: Tensor) -> Tensor:
        return position[..., : sum(self.sizes[:2])].norm(dim=-1, keepdim=True)

    def theta(self, position: Tensor) -> Tensor:
        """The coefficients [B, S, 2, M], before any projection."""
        return _complex(position[..., self.sizes[0] : sum(self.sizes[:2])], 2)

    def with_theta(self, position: Tensor, theta: Tensor) -> Tensor:
        beams, _, extras = position.tensor_split([self.sizes[0], sum(self.sizes[:2])], -1)
        return torch.cat([beams, _flat(theta).to(beams.dtype), extras], -1)

    def rescaled(self, position: Tensor) -> "PenalisedObjective":
        """With the utility's unit as it is near these positions."""
        scale = self.objective.scale(self.problem, lambda: self.points(position, projected=False)[0])
        return self if scale is None else replace(self, scale=scale)

    def _by_beam(self, by_slot: Tensor) -> Tensor:
        """[B, S, T] → [B, S, C, 1]."""
        if not self.problem.switched:
            return by_slot[..., None]
        return (by_slot[..., None] * self.problem.slots).sum(-2)[..., None]


def _flat(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).flatten(-3)


def _complex(numbers: Tensor, rows: int) -> Tensor:
    return torch.complex(*numbers.unflatten(-1, (rows, -1, 2)).unbind(-1))
