"""Ascent from one point for each draw."""

from collections.abc import Sequence
from dataclasses import replace

from starnet.optim.race import Stage
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.system.objectives import Objective, SumRate
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


def refit(
    problem: Problem,
    point: Point,
    surface: Surface,
    stages: Sequence[Stage],
    objective: Objective | None = None,
    objective_weight: float = 1.0,
    hold_directions: bool = False,
    hold_theta: bool = False,
) -> Point:
    """The objective is the sum rate unless given; the other options are those of `Terms`."""
    population = Population.of(problem, surface, objective or SumRate(), point.map(lambda value: value[:, None]))
    for stage in stages:
        terms = Terms(stage.smoothing, True, 0.0, objective_weight, hold_directions, hold_theta)
        population = population.maximise(stage, terms)
    moved = population.winner(problem)
    return surface.place(problem, replace(moved, theta=point.theta)) if hold_theta else moved
