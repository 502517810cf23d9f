"""The feasible start that the paper assumes and does not give."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from starnet.optim.race import Stage
from starnet.solvers.fast.refit import refit
from starnet.solvers.starts import heuristic_start
from starnet.system.objectives import Objective
from starnet.system.physics.allocation import best_of, better_of, required_power
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

OrderRule = Callable[[Problem, Point], Tensor]

# Short attempts come first, so that a start moves no further than it must.
DESCENT = (
    Stage(5, 0.3),
    Stage(5, 0.3),
    Stage(10, 0.3),
    Stage(20, 0.1),
    Stage(40, 0.03),
    Stage(80, 0.01),
    Stage(160, 0.001),
)
DEEP_DESCENT = tuple(Stage(iterations, smoothing=1.0) for iterations in (3, 3, 5, 10, 20, 40, 80))
REPAIR = (Stage(5, 0.02), Stage(20, 0.01), Stage(40, 0.002))
OBJECTIVE_WEIGHTS = (0.25, 0.03)
HEAVIER = tuple(Stage(24, smoothing, rounds=12, tolerance=1e-4) for smoothing in (2e-3, 1e-4))
RESTARTS = 8


def make_feasible(problem: Problem, point: Point, surface: Surface, seed: int = 0) -> Point:
    """Lower Lemma 2's sums until the minimum rates can be met; feasible draws stay as they are.

    A draw that stays infeasible from its own point is tried again from fresh ones.
    """
    point = descend(problem, point, surface, DESCENT)
    stuck = _infeasible(problem, point)
    if len(stuck):
        part = problem[stuck]
        fresh = heuristic_start(part, surface, RESTARTS, seed).map(lambda value: value.flatten(0, 1))
        fresh = descend(part.repeat(RESTARTS), fresh, surface, DESCENT)
        fresh = best_of(part, fresh.map(lambda value: value.unflatten(0, (-1, RESTARTS))))
        point = point.put(stuck, better_of(part, fresh, point[stuck]))
    return point


def make_order_feasible(problem: Problem, point: Point, surface: Surface, order_rule: OrderRule) -> Point:
    """Go on lowering Lemma 2's sums until an imposed order, which needs more power than Lemma 1's, is feasible too."""
    return descend(problem, point, surface, DEEP_DESCENT, order_rule=order_rule)


def repair(problem: Problem, point: Point, surface: Surface, objective: Objective | None = None) -> Point:
    """Make a good point feasible while its objective still counts, and only then at any cost."""
    if len(stuck := _infeasible(problem, point)) == 0:
        return point
    moved = descend(problem[stuck], point[stuck], surface, REPAIR, objective=objective, objective_weight=1.0)
    return point.put(stuck, descend(problem[stuck], moved, surface, DESCENT[3:]))


def raise_penalty(problem: Problem, point: Point, surface: Surface, objective: Objective) -> Point:
    """Optimise the infeasible draws again under heavier penalties.

    A converged point misses a minimum rate if that rate's multiplier is greater than the penalty's weight.
    """
    for weight in OBJECTIVE_WEIGHTS:
        if len(stuck := _infeasible(problem, point)) == 0:
            break
        point = point.put(stuck, refit(problem[stuck], point[stuck], surface, HEAVIER, objective, weight))
    return point


def descend(
    problem: Problem,
    point: Point,
    surface: Surface,
    attempts: Sequence[Stage],
    order_rule: OrderRule | None = None,
    objective_weight: float = 0.0,
    **options: Any,
) -> Point:
    """Refit the infeasible draws until none is left; `options` go to `refit`."""
    for attempt in attempts:
        stuck = _infeasible(problem, point, order_rule)
        if len(stuck) == 0:
            break
        moved = refit(problem[stuck], point[stuck], surface, (attempt,), objective_weight=objective_weight, **options)
        point = point.put(stuck, moved)
    return point


def _infeasible(problem: Problem, point: Point, order_rule: OrderRule | None = None) -> Tensor:
    return (~(required_power(problem, point, order_rule and order_rule(problem, point)) <= 1).all(-1)).nonzero()[:, 0]
