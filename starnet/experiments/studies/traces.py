"""The convergence of the paper's algorithms, iteration by iteration."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from starnet.core import clock
from starnet.experiments.plan.scheme import Scheme
from starnet.run.device import device_for
from starnet.solvers.method import Task
from starnet.solvers.paper.beamforming import ActiveBeamforming, PassiveBeamforming
from starnet.solvers.paper.method import single_start
from starnet.solvers.paper.two_layer import TwoLayer
from starnet.system.channels import Channels
from starnet.system.physics.allocation import TOLERANCE, allocation_at
from starnet.system.physics.problem import Point, Problem

# Algorithms 1 and 2. Their history is the objective of a convex relaxation, which no design need achieve.
RELAXED = {"active": ActiveBeamforming, "passive": PassiveBeamforming}
NOTES = {
    "active": "Algorithm 1's relaxed objective lets the beams be matrices of any rank, and does not check that each "
    "user can still cancel the users decoded before it. The achieved rate, which the table gives, is that of the beams "
    "which it would return after so many iterations. It returns its start wherever the new beams do no better under "
    "the decoding order that it began with.",
    "passive": "Algorithm 2's relaxed objective lets the coefficients be matrices of any rank, and holds the decoding "
    "order and the power shares fixed. The achieved rate, which the table gives, is that of the coefficients which it "
    "would return after so many iterations, with the best order and shares, so it can lie on either side.",
    "inner": "The inner layer's curve is the rate achieved under the decoding order that it began with. The table "
    "gives the rate of the same design under the best order, which can be higher.",
}
ACHIEVED_NOTE = (
    "A trace is the objective that the design achieves after each iteration; while it is infeasible, it counts as a "
    "lost draw does. The iterations of different methods differ in cost, and a scheme's time includes its tracing."
)


def trace(scheme: Scheme, task: Task, channels: Channels) -> dict[str, Any]:
    """The first call of Algorithm 1, of Algorithm 2 or of the inner layer, or the whole outer layer."""
    began = clock.seconds()
    problem = replace(task.problem(channels), guess=task.start.guess(channels, task))
    problem = problem.to(device_for(problem, task))
    surface, solver = task.surface, TwoLayer(scheme.backend)
    point = solver.feasible_start(problem, single_start(problem, task), surface, scheme.seed)
    allocation = allocation_at(problem, point)
    if scheme.trace == "outer":
        stage = solver.outer_layer(problem, point, surface)[0]
    elif scheme.trace == "inner":
        stage = solver.inner_layer(problem, point, allocation.order, surface, running=allocation.feasible)
    else:
        stage = solver.active(problem, point, allocation)
        if scheme.trace == "passive":
            point = stage.point
            stage = solver.passive(problem, point, allocation, surface=surface)
    reached, rate = allocation_at(problem, stage.point), _achieved_rate(problem, stage.point)
    measures = {
        "objective": rate,
        "sum_rate": rate,
        "user_rates": reached.rates * reached.feasible[:, None],
        "feasible": reached.feasible,
        "status": solver.outcome(problem, stage, stage.history, reached.order).status,
        "outage": (reached.rates < problem.min_rate - TOLERANCE).double().mean(1),
        "sdp_solves": stage.sdp_solves,
        "seconds": clock.seconds() - began,
        "iterations": stage.iterations,
        "history": stage.history * allocation.feasible[:, None],
    }
    if scheme.trace in RELAXED:
        # The rate achieved after t iterations is that of a run which is allowed only t.
        measures["achieved"] = achieved = rate[:, None].repeat(1, stage.history.shape[1])
        for count in range(int(stage.iterations.max())):
            going = (stage.iterations > count).nonzero()[:, 0]
            algorithm = RELAXED[str(scheme.trace)](scheme.backend, max_iterations=count)
            early = algorithm(problem[going], point[going], allocation[going], surface=surface)
            achieved[going, count] = _achieved_rate(problem[going], early.point)
    return measures


def _achieved_rate(problem: Problem, point: Point) -> Tensor:
    allocation = allocation_at(problem, point)
    return allocation.sum_rate * allocation.feasible
