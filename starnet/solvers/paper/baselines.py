"""The paper's comparison schemes: Algorithm 3 with its beams or its decoding order swapped."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from starnet.core.batch import Batch, normalise, power
from starnet.core.precision import inferring
from starnet.errors import InputError
from starnet.optim import race
from starnet.solvers.conic.step import Backend
from starnet.solvers.fast.feasibility import DESCENT, descend, make_feasible, make_order_feasible
from starnet.solvers.fast.refit import refit
from starnet.solvers.inputs import admitted
from starnet.solvers.paper.records import AlgorithmResult, Phase
from starnet.solvers.paper.two_layer import TwoLayer
from starnet.solvers.starts import random_start
from starnet.system.physics.allocation import Allocation, allocate, order_by
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.random_streams import SCRAMBLE, gaussian
from starnet.system.physics.rates import combined_channels, decoded_later, received_power
from starnet.system.surfaces import Surface

BeamRule = Callable[[Problem, Point, Tensor], Tensor]
POWER_SCHEDULE = (race.Stage(iterations=8, smoothing=0.02), race.Stage(12, 0.002))
FEASIBILITY_RESTARTS = 4
MAX_ORDERS = 5_040


def _last_decoded(problem: Problem, point: Point, order: Tensor) -> Tensor:
    """The combined channel [B, C, N] of each cluster's last decoded user."""
    last = problem.member & ~decoded_later(problem, order).any(-1, keepdim=True)
    combined = combined_channels(problem, point.theta)
    return last.mT.to(combined.dtype) @ combined


def zero_forcing(problem: Problem, point: Point, order: Tensor) -> Tensor:
    """The columns of H⁺, where H holds the channels of the last-decoded users."""
    return torch.linalg.pinv(_last_decoded(problem, point, order)).mT


def maximum_ratio(problem: Problem, point: Point, order: Tensor) -> Tensor:
    """w_c ∝ h_kᴴ, for the cluster's last-decoded user k."""
    return _last_decoded(problem, point, order).conj()


def unchanged(problem: Problem, point: Point, order: Tensor) -> Tensor:
    """The start's directions, which are random."""
    return point.beams


BEAM_RULES: dict[str, BeamRule] = {"zf": zero_forcing, "mrt": maximum_ratio, "random": unchanged}


@dataclass(frozen=True, eq=False)
class _RuleResult(Batch):
    """steps: [B], always 0."""

    steps: Tensor
    point: Point
    allocation: Allocation


class RuleBeams(nn.Module):
    """In place of Algorithm 1: directions by rule, and the best division of power among them."""

    suits_kernel = True

    def __init__(self, rule: BeamRule, surface: Surface) -> None:
        super().__init__()
        self.rule, self.surface = rule, surface

    def directed(self, problem: Problem, point: Point, order: Tensor) -> Point:
        """The point with its beams turned to the rule's directions, each at its present power."""
        lengths = power(point.beams).sum(-1, keepdim=True).sqrt()
        return Point(normalise(normalise(self.rule(problem, point, order), -1) * lengths, (1, 2)), point.theta)

    def phase(self, problem: Problem, surface: Surface, cancellation: bool) -> Phase:
        return self

    def enter(self, draws: Tensor, problem: Problem, point: Point, allocation: Allocation) -> _RuleResult:
        """All the work is done here."""
        for candidate in (self.directed(problem, point, allocation.order), point):
            candidate = refit(problem, candidate, self.surface, POWER_SCHEDULE, hold_directions=True, hold_theta=True)
            found = allocate(problem, candidate, allocation.order)
            better = found.merit > allocation.merit
            point, allocation = candidate.where(better, point), found.where(better, allocation)
        return _RuleResult(torch.zeros_like(draws), point, allocation)

    def advance(self, subproblem: _RuleResult) -> tuple[_RuleResult, Tensor]:
        return subproblem, subproblem.steps > 0

    def leave(self, subproblem: _RuleResult, problem: Problem) -> tuple[AlgorithmResult, Allocation]:
        zero, false = subproblem.steps, subproblem.steps > 0
        return AlgorithmResult(zero, subproblem.point, false, false, zero, zero[:, None]), subproblem.allocation


class RuleBeamsTwoLayer(TwoLayer):
    """Algorithm 3 with ZF, MRT or random beams. Its feasibility phase may not turn the beams either."""

    def __init__(self, backend: str | Backend, beams: str, surface: Surface) -> None:
        super().__init__(backend, active=RuleBeams(BEAM_RULES[beams], surface))

    def feasible_start(self, problem: Problem, start: Point, surface: Surface, seed: int) -> Point:
        assert isinstance(self.active, RuleBeams)
        fresh = random_start(problem, surface, FEASIBILITY_RESTARTS, seed + 1)
        point, infeasible = start, torch.arange(len(problem), device=problem.device)
        for attempt in range(FEASIBILITY_RESTARTS + 1):
            part = problem[infeasible]
            trial = fresh[infeasible].map(lambda value, attempt=attempt: value[:, attempt - 1]) if attempt else start  # type: ignore[misc]
            trial = self.active.directed(part, trial, allocate(part, trial).order)
            trial = descend(part, trial, surface, DESCENT, hold_directions=True)
            point, infeasible = point.put(infeasible, trial), infeasible[~allocate(part, trial).feasible]
            if len(infeasible) == 0:
                break
        return point


def combined_gain_order(problem: Problem, point: Point) -> Tensor:
    """By |h_k w_c|², which ignores the interference between clusters."""
    return order_by(problem, (received_power(problem, point) * problem.member).sum(-1))


def random_order(problem: Problem, point: Point, seed: int = 0) -> Tensor:
    """One order for each draw, whatever the point."""
    turns = SCRAMBLE * problem.outgoing[..., -1].angle() + gaussian(seed, (problem.users,), problem).angle()
    return order_by(problem, turns.remainder(2 * math.pi))


def count_orders(problem: Problem) -> int:
    if (problem.cluster != problem.cluster[:1]).any():
        raise InputError("order: 'exhaustive' needs the same clusters in every draw")
    count = math.prod(math.factorial(size) for size in problem.member[0].sum(0).tolist())
    if count > MAX_ORDERS:
        raise InputError(f"order: 'exhaustive' would try {count:,} orders, past the limit of {MAX_ORDERS:,}")
    return count


class ExhaustiveOrders(TwoLayer):
    """Algorithm 3's inner layer under every decoding order, all as one batch."""

    @inferring
    def forward(self, problem: Problem, start: Point, surface: Surface | None = None, seed: int = 0) -> Outcome:
        problem, start = admitted(problem, start, surface)
        surface, count, draws = surface or Surface(), count_orders(problem), len(problem)
        sizes = problem.member[0].sum(0).tolist()
        places = itertools.product(*(itertools.permutations(range(size)) for size in sizes))
        orders = torch.tensor([sum(each, ()) for each in places], device=problem.device)
        orders = orders[:, problem.cluster[0].argsort(stable=True).argsort()].repeat(draws, 1)
        every, point = problem.repeat(count), make_feasible(problem, start, surface, seed).repeat(count)
        point = make_order_feasible(every, point, surface, lambda *_: orders)

        feasible = allocate(every, point, orders).feasible
        result = self.inner_layer(every, point, orders, surface, imposed=True, running=feasible)
        best = allocate(every, result.point, orders).merit.view(draws, count).argmax(1)
        best = best + count * torch.arange(draws, device=problem.device)
        outcome = self.outcome(problem, result[best], result.history[best].clamp(min=0), orders[best])
        return replace(outcome, sdp_solves=result.sdp_solves.view(draws, count).sum(1))
