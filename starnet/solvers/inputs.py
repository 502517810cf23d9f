"""What the public solver modules do to their inputs before they begin."""

import torch
from torch import Tensor

from starnet.errors import InputError
from starnet.system.physics.allocation import in_double_precision
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import within_budget
from starnet.system.surfaces import Surface


def admitted(problem: Problem, point: Point, surface: Surface | None = None) -> tuple[Problem, Point]:
    """A module's inputs in double precision, with the point within the budget and conserving energy."""
    problem, point = checked(problem, point, surface := surface or Surface())
    problem, point = problem.double_precision(), in_double_precision(point)
    return problem, Point(within_budget(problem, point).beams, surface.relax(point.theta))


def checked(problem: Problem, point: Point, surface: Surface, several: bool = False) -> tuple[Problem, Point]:
    """With a point for each draw: a single point serves all draws, and a single draw all points.

    With `several`, the point may have an axis of starts.
    """
    surface.check_bits()
    check_problem(problem)
    if not isinstance(point, Point):
        raise InputError(f"expected a Point(beams, theta), found {type(point).__name__}; see Solution.point")
    problem.check_fit(point, several)
    if len(counts := {len(point.beams), len(point.theta)} - {1}) > 1:
        raise InputError(f"beams, theta: expected equally many points, found {' and '.join(map(str, sorted(counts)))}")
    draws = max(len(problem), len(point.beams), len(point.theta))

    def for_each(value: Tensor) -> Tensor:
        return value if len(value) == draws else value.repeat_interleave(draws, 0)

    return problem.map(for_each), point.map(for_each)


def check_problem(problem: Problem) -> None:
    """One that was made or changed by hand must not reach a kernel, which checks no index."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, found {type(problem).__name__}; see Problem.from_channels")
    draws, users = len(problem), problem.users
    shapes = {
        "incoming": (draws, problem.elements, problem.antennas),
        "outgoing": (draws, users, problem.elements),
        "direct": (draws, users, problem.antennas),
        "weight": (draws, problem.clusters),
    } | dict.fromkeys(("cluster", "side", "min_rate"), (draws, users))
    for name, shape in shapes.items():
        if (value := getattr(problem, name)) is not None and (value.shape != shape or 0 in shape):
            raise InputError(f"problem.{name}: expected shape {list(shape)}, not empty, found {list(value.shape)}")
    for name, count in (("cluster", problem.clusters), ("side", 2)):
        value = getattr(problem, name)
        if not torch.equal(value.clamp(0, count - 1), value):
            raise InputError(f"problem.{name}: expected values from 0 to {count - 1}, found {value.unique().tolist()}")
    if not problem.member.any(1).all():
        raise InputError(f"problem.cluster: expected a user in each of the {problem.clusters} clusters of every draw")
