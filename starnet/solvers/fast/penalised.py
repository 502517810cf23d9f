"""What the ascent maximises: the objective, less a penalty on missed minimum rates, over unconstrained numbers.

A position is a real row of D numbers:

    beams        C·N complex, scaled to the power of their slot; or as they are, if the power is free
    theta        2·M complex, projected onto the surface
    savings      one for each time slot, if the objective saves power: the slot spends exp(−x²) of the budget
    odds         one, if the sides take turns: the log-odds of the reflection side's time
    variables    the objective's own

The coefficients have the norm √M, and the last three are scaled to match, which evens out the curvature.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starnet.core.batch import Batch, normalise
from starnet.system.objectives import Objective, SumRate
from starnet.system.physics.allocation import allocate
from starnet.system.physics.closed_form import TINY, ClosedFormAllocation
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import slot_power
from starnet.system.surfaces import Surface

# At 0 a saving has no gradient, and could never grow.
LEAST_SAVING = 0.3


@dataclass(frozen=True)
class Terms:
    """smoothing: of the penalty on missed minimum rates
    projected: evaluate on the surface itself, and not on its relaxed set
    proximal_weight: the weight of the squared distance from the relaxed set to the surface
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

    @property
    def preconditioned(self) -> bool:
        return self.stretch and not self.hold_directions


@dataclass(frozen=True, eq=False)
class PenalisedObjective(Batch):
    """problem: with a start axis, to meet positions [B, S, D]
    free_power: the beams may have any power, and the budget is left to the caller
    scale: [B, 1] or None, the unit of the objective's utility
    packed: [B, ...] or None, the problem as the compiled kernel takes it
    """

    problem: Problem
    surface: Surface
    objective: Objective
    free_power: bool = False
    scale: Tensor | None = None
    packed: Tensor | None = None

    @property
    def sizes(self) -> list[int]:
        """Of a position's first four parts."""
        problem = self.problem
        savings = (1 + problem.switched) * (self.objective.saves_power and not self.free_power)
        return [2 * problem.clusters * problem.antennas, 4 * problem.elements, savings, int(problem.switched)]

    @property
    def unit(self) -> float:
        return math.sqrt(self.problem.elements)

    @property
    def radius(self) -> float:
        """The size of a position, against which steps are measured."""
        return math.sqrt(2 * self.problem.elements)

    def position(self, points: Point, rates: Tensor | None = None, on_constraints: bool = False) -> Tensor:
        """Points [B, S, ...] → [B, S, D]. Those `on_constraints` use the whole budget and conserve energy.

        With the rates [B, S, K] of finished designs, the position is exactly theirs. Without, it is a start's, whose
        variables are kept off values that they could not leave.
        """
        problem, objective, starting = self.problem, self.objective, rates is None
        points = self.surface.apply_gain(problem, points)
        if on_constraints and type(objective) is SumRate and self.surface.ideal:
            return torch.cat([as_real(points.beams), as_real(points.theta)], -1)
        sent = slot_power(problem, points.beams).clamp(min=TINY)
        beams = points.beams if self.free_power else points.beams * self._by_beam(sent.rsqrt() * self.unit)
        extras = []
        if self.sizes[2]:
            extras.append((-sent.log()).clamp(min=LEAST_SAVING**2 if starting else 0).sqrt())
        if points.time_share is not None:
            extras.append(-points.time_share.clamp(min=TINY).log().diff())
        variables = objective.variables(
            problem, lambda: allocate(problem, points).rates if rates is None else rates, starting
        )
        if variables.shape[-1]:
            extras.append(variables.expand(*sent.shape[:2], -1))
        theta = normalise(points.theta, (-2, -1)) * self.unit
        return torch.cat([as_real(beams), as_real(theta), *(extra * self.unit for extra in extras)], -1)

    def split(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The raw beams [B, S, C, N] and coefficients [B, S, 2, M], and the other numbers."""
        beams, theta, extras = position.tensor_split([self.sizes[0], sum(self.sizes[:2])], -1)
        return as_complex(beams, self.problem.clusters), as_complex(theta, 2), extras

    def project(self, theta: Tensor, projected: bool = True) -> Tensor:
        # A user's projection may bring constants of another precision.
        return (self.surface.project(theta) if projected else self.surface.project_relaxed(theta)).to(theta.dtype)

    def level(self, beams: Tensor, extras: Tensor) -> Tensor:
        """[B, S, C or 1, 1]: the factor that scales raw beams to their power."""
        if self.free_power:
            return extras.new_ones(1, 1)
        level = (slot_power(self.problem, beams) + TINY).rsqrt()
        if savings := self.sizes[2]:
            level = level * (extras[..., :savings].square() / (-2 * self.unit**2)).exp()
        return self._by_beam(level)

    def point(self, beams: Tensor, theta: Tensor, extras: Tensor) -> Point:
        """From raw beams, coefficients that are already projected, and a position's other numbers."""
        problem, time_share = self.problem, None
        if problem.switched:
            odds = extras[..., self.sizes[2], None] / self.unit
            turns = torch.cat([odds, -odds], -1).sigmoid() * problem.on_side.any(-1)
            time_share = turns / turns.sum(-1, keepdim=True)
        return self.surface.apply_gain(problem, Point(beams * self.level(beams, extras), theta, time_share))

    def points(self, position: Tensor, projected: bool = True) -> tuple[Point, Tensor]:
        """The points [B, S, ...], and the position's other numbers."""
        beams, theta, extras = self.split(position)
        return self.point(beams, self.project(theta, projected), extras), extras

    def assess(self, point: Point, extras: Tensor, sinr: Tensor | None = None) -> tuple[Tensor, ClosedFormAllocation]:
        """The objective's smooth value [B, S], and the allocation behind it."""
        variables = extras[..., sum(self.sizes[2:]) :]
        variables = variables / self.unit if variables.shape[-1] else variables
        allocation = ClosedFormAllocation(self.problem, point, self.objective.demands(self.problem, variables), sinr)
        return self.objective.estimate(self.problem, allocation, variables), allocation

    def value(self, point: Point, extras: Tensor, terms: Terms, sinr: Tensor | None = None) -> Tensor:
        """[B, S]: the utility, less the penalty. sinr: the point's effective SINRs, if they are at hand."""
        value, allocation = self.assess(point, extras, sinr)
        utility = self.objective.utility(self.problem, value)
        utility = utility if terms.objective_weight == 1 else utility * terms.objective_weight
        return (utility if self.scale is None else utility / self.scale) - allocation.penalty(terms.smoothing)

    def theta(self, position: Tensor) -> Tensor:
        """The coefficients [B, S, 2, M], before any projection."""
        return self.split(position)[1]

    def with_theta(self, position: Tensor, theta: Tensor) -> Tensor:
        beams, _, extras = position.tensor_split([self.sizes[0], sum(self.sizes[:2])], -1)
        return torch.cat([beams, as_real(theta).to(beams.dtype), extras], -1)

    def rescaled(self, position: Tensor) -> "PenalisedObjective":
        """With the utility's unit as it is near these positions."""
        scale = self.objective.scale(self.problem, lambda: self.points(position, projected=False)[0])
        return self if scale is None else replace(self, scale=scale)

    def _by_beam(self, by_slot: Tensor) -> Tensor:
        """[B, S, T] → [B, S, C or 1, 1]."""
        if not self.problem.switched:
            return by_slot[..., None]
        return (by_slot[..., None] * self.problem.slots).sum(-2)[..., None]


def as_real(values: Tensor) -> Tensor:
    """Complex [..., R, L] → real [..., 2·R·L]."""
    return torch.view_as_real(values.resolve_conj()).flatten(-3)


def as_complex(numbers: Tensor, rows: int) -> Tensor:
    """The inverse of `as_real`."""
    return torch.view_as_complex(numbers.unflatten(-1, (rows, -1, 2)).clone(memory_format=torch.contiguous_format))
