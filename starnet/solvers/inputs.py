"""What the public solver modules do to their inputs before they begin."""

from starnet.system.physics.allocation import in_double_precision
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import within_budget
from starnet.system.surfaces import Surface


def admitted(problem: Problem, point: Point, surface: Surface | None = None) -> tuple[Problem, Point]:
    """A module's inputs in double precision, with the point within the budget and conserving energy."""
    problem.check_fit(point)
    problem, point = problem.double_precision(), in_double_precision(point)
    return problem, Point(within_budget(problem, point).beams, (surface or Surface()).relax(point.theta))
