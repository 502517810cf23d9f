"""What a solver returns, and its check against the channels."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from starnet.errors import InputError
from starnet.system.batch import Batch, power
from starnet.system.channels import Channels, watts, with_shape
from starnet.system.problem import Point, Problem
from starnet.system.rates import equivalent_gains, received_power, user_rates
from starnet.system.surfaces import Surface, TimeSwitching, make_surface

TOLERANCE = 1e-6


class Status(IntEnum):
    """How a draw ended. All but INFEASIBLE come with a feasible solution."""

    SOLVED = 0
    ITERATION_LIMIT = 1
    STEP_FAILED = 2
    INFEASIBLE = 3

    @property
    def meaning(self) -> str:
        return {
            Status.SOLVED: "met every constraint and the method's stopping rule",
            Status.ITERATION_LIMIT: "feasible, but still improving when the iterations ran out",
            Status.STEP_FAILED: "feasible, but a convex step failed numerically; try the method 'fast'",
            Status.INFEASIBLE: "no point found meets the minimum rates; lower them, or raise the power or the effort",
        }[self]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Batch):
    """Designs for B draws, users in the channels' order. Index it to take some draws.

    w: [B, C, N] beams in √W
    theta: [B, 2, M] the diagonals of Θ_r and Θ_t
    rho: [B, K] share of its cluster's power
    order: [B, K] place in its cluster's decoding order; 0 is decoded first
    rates: [B, K] bit/s/Hz, recomputed from the four above
    sum_rate: [B] weighted sum of the rates; 0 where infeasible
    feasible: [B] every constraint holds to 1e-6
    status: [B] values of `Status`
    sdp_solves: [B] convex steps spent
    cluster: [B, K] the beam that serves each user
    time_share: [B, 2] each side's share of the time, for the surface "ts" only
    history: [B, T] the sum rate at the start and after each round, padded with its last value; method "paper" only
    seconds: time spent solving the whole batch
    settings: the options used
    """

    w: Tensor
    theta: Tensor
    rho: Tensor
    order: Tensor
    rates: Tensor
    sum_rate: Tensor
    feasible: Tensor
    status: Tensor
    sdp_solves: Tensor
    cluster: Tensor | None = None
    time_share: Tensor | None = None
    history: Tensor | None = None
    seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def surface(self) -> Surface:
        return make_surface(self.settings.get("surface", "es"), self.settings.get("bits"))

    def __repr__(self) -> str:
        return (
            f"Solution({int(self.feasible.sum())}/{len(self)} feasible, "
            f"mean sum rate {float(self.sum_rate.detach().mean()):.4f} bit/s/Hz, {self.seconds:.3g} s)"
        )


@dataclass(frozen=True, eq=False)
class Verification:
    """A solution scored on some channels.

    rates: [B, K] what each user really gets
    sum_rate: [B] their weighted sum, feasible or not
    outage: [B, K] users below their minimum rate
    feasible: [B] every constraint holds to 1e-6
    faults: one line for each false claim of the solution: a broken constraint or a misstated rate
    """

    rates: Tensor
    sum_rate: Tensor
    outage: Tensor
    feasible: Tensor
    faults: list[str]


def verify(channels: Channels, solution: Solution) -> Verification:
    """Recompute rates and constraints from the solution's vectors. Pass true channels to score a design made on
    estimated ones."""
    problem, surface = Problem.from_channels(channels), solution.surface
    solution = solution.to(problem.device)
    _check_shapes(problem, solution)
    beams = solution.w / watts(channels.p_max_dbm).sqrt()[:, None, None]
    point, order, shares = Point(beams, solution.theta), solution.order, solution.rho
    spent = power(beams).sum(-1)
    errors = {}
    if isinstance(surface, TimeSwitching):
        if solution.time_share is None:
            raise InputError("time_share: expected shape [draws, 2] for the surface 'ts', found none")
        rates = time_shared_rates(problem, point, order, shares, solution.time_share)
        errors["power budget"] = (cluster_sides(problem) * spent[:, None]).sum(-1).amax(-1) - 1
        errors["time shares"] = (solution.time_share.sum(-1) - 1).abs().maximum(-solution.time_share.amin(-1))
    else:
        rates = user_rates(problem, equivalent_gains(problem, received_power(problem, point)), order, shares)
        errors["power budget"] = spent.sum(-1) - 1
    earlier = problem.mates & (order[:, None, :] < order[:, :, None])
    errors |= {
        f"surface '{surface.name}'": (surface.project(point.theta) - point.theta).abs().amax((1, 2)),
        "shares sum to one": ((shares[..., None] * problem.member).sum(1) - 1).abs().amax(-1),
        "shares not negative": -shares.amin(-1),
        "order is a permutation": (
            (earlier.sum(-1) - order).abs() + (problem.mates & ~earlier & ~earlier.mT).sum(-1) - 1
        ).amax(-1),
        "minimum rate": (problem.min_rate - rates).amax(-1),
    }
    feasible = torch.stack([error <= TOLERANCE for error in errors.values()]).all(0)
    sum_rate = (rates * problem.user_weight).sum(-1)
    errors["stated sum rate"] = (sum_rate - solution.sum_rate).abs()
    # Another program's file may state no rates, which loads as zeros.
    errors["a stated user rate"] = (rates - solution.rates).abs().amax(-1) * solution.rates.any()
    faults = [
        f"draw {draw}: {name} is off by {float(error.detach()[draw]):.2e}"
        for name, error in errors.items()
        for draw in (solution.feasible & ~(error <= TOLERANCE)).nonzero()[:, 0].tolist()
    ]
    return Verification(rates, sum_rate, ~(rates >= problem.min_rate - TOLERANCE), feasible, faults)


def certified(channels: Channels, point: Point, order: Tensor, shares: Tensor, **rest: Any) -> Solution:
    """A solution whose rates and feasibility are what `verify` finds, not what a solver believes."""
    w = point.beams * watts(channels.p_max_dbm).sqrt()[:, None, None]
    nothing = torch.zeros_like(order[:, 0])
    draft = Solution(w, point.theta, shares, order, shares, nothing, nothing.bool(), cluster=channels.cluster, **rest)
    found = verify(channels, draft)
    # A solver may call a draw infeasible that misses by less than the tolerance.
    status = torch.where(draft.status == Status.INFEASIBLE, Status.SOLVED, draft.status)
    return replace(
        draft,
        rates=found.rates,
        sum_rate=torch.where(found.feasible, found.sum_rate, 0),
        feasible=found.feasible,
        status=torch.where(found.feasible, status, Status.INFEASIBLE),
    )


def cluster_sides(problem: Problem) -> Tensor:
    """[B, 2, C]: the side of each cluster, which time switching needs to be just one."""
    present = (problem.on_side[..., None] & problem.member[:, None]).any(2)
    if present.all(1).any():
        draw, cluster = present.all(1).nonzero()[0].tolist()
        raise InputError(
            f"surface 'ts' needs every cluster on one side, but cluster {cluster} of draw {draw} spans both; "
            "regroup the users or choose the surface 'es'"
        )
    return present


def time_shared_rates(problem: Problem, point: Point, order: Tensor, shares: Tensor, time_share: Tensor) -> Tensor:
    """Average rates [B, K] when each side is served alone for its share [B, 2] of the time."""
    audible = (problem.on_side[..., None] & cluster_sides(problem)[:, :, None]).any(1)
    gains = equivalent_gains(problem, received_power(problem, point) * audible)
    return user_rates(problem, gains, order, shares) * time_share.gather(1, problem.side)


def _check_shapes(problem: Problem, solution: Solution) -> None:
    draws = len(problem)
    for name, shape in (
        ("w", (draws, problem.clusters, problem.antennas)),
        ("theta", (draws, 2, problem.elements)),
        ("rho", (draws, problem.users)),
        ("order", (draws, problem.users)),
    ):
        with_shape(f"the solution's {name} does not match the channels", getattr(solution, name), [shape])
    if solution.cluster is not None and not torch.equal(solution.cluster, problem.cluster):
        raise InputError("cluster: the solution groups the users otherwise; read the channels as they were for solving")
