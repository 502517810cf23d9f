"""From a network's beams and coefficients to whole designs, for any surface and objective.

A network gives no power, no shares of time and no rates. They are few, so a short search finds them. At their optimum
the value's gradient in the network's outputs is the same as if they were constants (Danskin's theorem).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.core.precision import solving
from starnet.optim.lbfgs import maximise, with_gradient
from starnet.solvers.fast.penalised import PenalisedObjective, Terms
from starnet.system.objectives import Objective, SumRate
from starnet.system.physics.allocation import best_of, in_double_precision
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

SMOOTHING, ITERATIONS = 0.05, 30


@dataclass(frozen=True, eq=False)
class Designs(Batch):
    """points: [B, S, ...], on the surface and within the budget. value: [B, S], the utility less the penalty."""

    points: Point
    value: Tensor


def needs_completing(surface: Surface, objective: Objective) -> bool:
    return not (surface.ideal and isinstance(objective, SumRate))


def as_posed(problem: Problem, surface: Surface, objective: Objective) -> Problem:
    """The problem as `fast` poses it to a start: for a lossless surface, and at about the power that will be spent."""
    if (share := _start_power(problem, surface, objective)) is not None:
        problem = problem.with_budget(share)
    return surface.as_passive(problem)


def best_design(problem: Problem, surface: Surface, objective: Objective, network: Callable[[Problem], Point]) -> Point:
    """[B, ...]: the best of the network's designs, before any repair."""
    points = network(as_posed(problem, surface, objective))
    if not needs_completing(surface, objective):
        return best_of(problem, points)
    designs = completed(problem, surface, objective, points)
    return objective.trim(problem, designs.points.pick(designs.value.nan_to_num(-torch.inf).argmax(1)))


def completed(problem: Problem, surface: Surface, objective: Objective, points: Point) -> Designs:
    """From a network's answers [B, S, ...] to `as_posed`. Gradients pass through."""
    points = in_double_precision(points)
    if (share := _start_power(problem, surface, objective)) is not None:
        points = points.times_power(share)
    penalised = PenalisedObjective(problem.with_start_axis(), surface, objective)
    penalised, extras = _best_extras(penalised, objective.initial_power(problem, points.detach(), surface.apply_gain))
    theta = surface.project(points.theta)
    if surface.needs_local_search:
        # Rounding has no gradient, so that of the relaxed surface stands in for it (the straight-through estimator).
        relaxed = surface.project_relaxed(points.theta)
        theta = theta.detach() + (relaxed - relaxed.detach())
    found = penalised.point(penalised.split(penalised.position(points))[0], theta.to(points.theta.dtype), extras)
    return Designs(found, penalised.value(found, extras, Terms(SMOOTHING)))


def _start_power(problem: Problem, surface: Surface, objective: Objective) -> Tensor | None:
    share = objective.start_power(surface.as_passive(problem))
    return share.clamp(max=1) if share is not None and problem.switched else share


@solving
def _best_extras(penalised: PenalisedObjective, points: Point) -> tuple[PenalisedObjective, Tensor]:
    """The objective in a unit that suits these points, and the numbers of their positions beyond w and θ."""
    position = penalised.position(points)
    penalised = penalised.rescaled(position)
    beams, theta, extras = penalised.split(position)
    if extras.shape[-1] == 0:
        return penalised, extras
    theta = penalised.project(theta)

    def value(extras: Tensor) -> Tensor:
        return penalised.value(penalised.point(beams, theta, extras), extras, Terms(SMOOTHING))

    return penalised, maximise(with_gradient(value), extras, penalised.radius, ITERATIONS)[0]
