"""What the parts of the paper's algorithm hand to each other."""

from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from torch import Tensor

from starnet.core.batch import Batch
from starnet.solvers.conic.formulation import Lifting, Links
from starnet.solvers.fast.feasibility import OrderRule
from starnet.system.physics.allocation import Allocation
from starnet.system.physics.problem import Point, Problem

Part = TypeVar("Part", bound=Batch)
# In bit/s/Hz: by how much Algorithm 1's beams may miss a minimum rate before the shares are allocated again.
RATE_SLACK = 1e-5


@dataclass(frozen=True, eq=False)
class AlgorithmResult(Batch):
    """The result of Algorithm 1 or 2, or of a layer of Algorithm 3.

    sdp_solves: [B], the convex steps taken
    failed: [B], the last convex step did not converge
    unfinished: [B], the objective was still changing when the iterations ran out
    iterations: [B], steps of Algorithm 1 or 2, rounds of the inner layer, or orders of the outer layer
    history: [B, T], the objective at the start and after each iteration, constant once a draw has ended
    hint: for programs written against version 0.1, which pass it on
    """

    sdp_solves: Tensor
    point: Point
    failed: Tensor
    unfinished: Tensor
    iterations: Tensor
    history: Tensor
    hint: None = None


class Phase(Protocol):
    """Half of a round of Algorithm 3: Algorithm 1, a baseline's rule for the beams, or Algorithm 2.

    Its subproblem is a batch, so that draws can join it and leave it at different times. A phase whose
    `suits_kernel` is true can be made again on the CPU, for the stragglers of a GPU's batch.
    """

    def enter(self, draws: Tensor, problem: Problem, point: Point, allocation: Allocation) -> Any:
        """A subproblem that begins at this point, with the allocation's order and shares fixed.

        `draws` are the places of the problem's draws in the batch that the phase was made for.
        """

    def advance(self, subproblem: Any) -> tuple[Any, Tensor]:
        """The subproblem after some work, and [B] which draws have more to do."""

    def leave(self, subproblem: Any, problem: Problem) -> tuple[AlgorithmResult, Allocation]:
        """The result, never worse than the point that was entered, and its allocation under the same order."""


@dataclass(frozen=True, eq=False)
class ScaState(Batch):
    """Algorithm 1 or 2 between two steps of its successive convex approximation.

    objective, iterations: [B]
    converged, going: [B], the last step's solver converged; the stopping rule has not been met
    history: [B, most steps + 1]
    blocks: [B, J, n, n], the matrices W_c of the J clusters, or U_p of the J sides

    For Algorithm 2 alone:
    leading, ratio: [B, J, n] and [B, J], each block's top eigenvector, and λmax / Tr
    delta: [B], the paper's Δ
    """

    objective: Tensor
    iterations: Tensor
    converged: Tensor
    going: Tensor
    history: Tensor
    blocks: Tensor
    leading: Tensor
    ratio: Tensor
    delta: Tensor


@dataclass(frozen=True, eq=False)
class Subproblem(Batch):
    """A run of Algorithm 1 or 2: its state, and what stays fixed during it.

    draws: [B], places in the whole batch
    order: [B, K], the decoding order
    incumbent: the point that the run began from
    """

    draws: Tensor
    order: Tensor
    incumbent: Point
    links: Links
    lifting: Lifting
    state: ScaState

    def sum_rate(self, blocks: Tensor) -> Tensor:
        """[B]: the relaxed objective at these blocks, which need not have rank one."""
        return self.links.sum_rate(self.lifting.received(blocks))


@dataclass(frozen=True)
class Schedule:
    """A loop ends when its relative gain is below `tolerance`, or at its limit.

    max_outer: None runs the inner layer alone, under the given order
    order_rule: None sorts by Lemma 1
    """

    tolerance: float
    max_inner: int
    max_outer: int | None
    order_rule: OrderRule | None


@dataclass(frozen=True, eq=False)
class DrawState(Batch):
    """Where each draw is in the loops. Counts, flags and merits are [B].

    A feasible point's merit is its sum rate. An infeasible one's is negative, so that any two points can be compared.

    draws: its place in the whole batch
    inner, rounds, outer: the rounds under the present order, the rounds in all, and the orders that have ended
    failed, unfinished: as in `AlgorithmResult`
    point, allocation, merit: at the start of the present round
    best, best_merit: the best point at which an order has ended, or the start
    """

    draws: Tensor
    sdp_solves: Tensor
    inner: Tensor
    rounds: Tensor
    outer: Tensor
    failed: Tensor
    unfinished: Tensor
    problem: Problem
    point: Point
    allocation: Allocation
    merit: Tensor
    best: Point
    best_merit: Tensor


def split(batch: Part, chosen: Tensor) -> tuple[Part | None, Part | None]:
    """The draws that are `chosen` [B], and the others. None stands for no draws. A GPU is waited for only once."""
    count = int(chosen.sum())
    if count in (0, len(chosen)):
        return (batch, None) if count else (None, batch)
    kept, rest = (~chosen).byte().argsort(stable=True).tensor_split([count])
    return batch[kept], batch[rest]


def relative_change(objective: Tensor, before: Tensor) -> Tensor:
    return (objective - before) / before.abs().clamp(min=1e-12)
