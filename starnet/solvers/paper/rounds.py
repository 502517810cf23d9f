"""The rounds of Algorithm 3. No draw waits for another: each moves on to its next phase, round or order at once."""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from starnet.core import progress
from starnet.core.batch import Batch
from starnet.solvers.paper.iteration import AlgorithmResult, Phase, relative_change, split
from starnet.system.physics.allocation import Allocation, allocate
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import effective_sinr, user_rates
from starnet.system.surfaces import Surface

if TYPE_CHECKING:
    from starnet.solvers.paper.two_layer import TwoLayer

# Steps after which a typical draw is done; it only paces the progress bar.
TYPICAL_STEPS = 60


@dataclass(frozen=True, eq=False)
class DrawState(Batch):
    """Where each draw is. Counts and flags are [B].

    draws: its place in the batch
    inner: rounds under this order. rounds: in all. outer: orders tried.
    point, allocation: at the start of the round, under the inner layer's order
    settled, best_merit: at the end of the last outer iteration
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
    settled: Point
    best_merit: Tensor


@dataclass(frozen=True, eq=False)
class Group(Batch):
    """The draws that are in one phase, and that phase's subproblem."""

    draws: Tensor
    state: DrawState
    subproblem: Any


class Rounds:
    """One pass of a batch through the inner layer and, if `sorting`, the outer one."""

    def __init__(self, algorithm: "TwoLayer", problem: Problem, surface: Surface, imposed: bool, sorting: bool) -> None:
        self.algorithm, self.problem, self.sorting = algorithm, replace(problem, guess=None), sorting
        self.active = algorithm.active.phase(problem, surface, imposed)
        self.passive = algorithm.passive.phase(problem, surface, imposed)

    def run(self, point: Point, order: Tensor, running: Tensor) -> tuple[AlgorithmResult, Tensor]:
        """The outermost layer's result, and the merit [B, T] at the start and after every round."""
        inner, outer = self.algorithm.max_inner, self.algorithm.max_outer if self.sorting else 1
        allocation, draws = allocate(self.problem, point, order), torch.arange(len(order), device=order.device)
        merit, none, no = allocation.merit.relu() if self.sorting else allocation.merit, 0 * draws, draws < 0
        self.by_round, self.by_order = (merit[:, None].repeat(1, 1 + count) for count in (inner * outer, outer))
        everyone = DrawState(draws, none, none, none, none, no, no, self.problem, point, allocation, point, merit)
        joining, idle = split(everyone, running & (inner * outer > 0))
        finished = [] if idle is None else [idle]
        aiming = shaping = None
        while joining or aiming or shaping:
            entering = _entered(self.active, joining, joining.point, joining.allocation) if joining else None
            aiming, aimed = _advanced(self.active, aiming, entering)
            shaping, shaped = _advanced(self.passive, shaping, aimed and self._hand_over(aimed))
            joining, done = split(*self._end_round(shaped)) if shaped else (None, None)
            finished += [] if done is None else [done]
            busy = [each for each in (joining, aiming and aiming.state, shaping and shaping.state) if each]
            progress.report(functools.partial(self._done, busy))

        state = DrawState.concatenate(finished)
        state = state[state.draws.argsort()]
        rounds, flags = _trimmed(self.by_round, state.rounds), (state.failed, state.unfinished)
        if not self.sorting:
            return AlgorithmResult(state.sdp_solves, state.point, *flags, state.rounds, rounds), rounds
        stage = AlgorithmResult(
            state.sdp_solves, state.settled, *flags, state.outer, _trimmed(self.by_order, state.outer)
        )
        # Under a rule other than Lemma 1's, sorting can undo a part of what the rounds before it gained.
        return stage, rounds.flip(1).cummin(1).values.flip(1)

    def _hand_over(self, group: Group) -> Group:
        """The shares stay frozen, unless the new beams miss a minimum rate under them, as those short of rank 1 can."""
        state, problem, frozen = group.state, group.state.problem, group.state.allocation
        stage, fresh = self.active.leave(group.subproblem, problem)
        rates = user_rates(problem, effective_sinr(problem, stage.point), frozen.order, frozen.shares)
        valid = (problem.min_rate - rates).amax(-1, keepdim=True) < 1e-5
        state = replace(state, sdp_solves=state.sdp_solves + stage.sdp_solves, failed=stage.failed)
        return _entered(
            self.passive, state, stage.point, replace(frozen, shares=frozen.shares.where(valid, fresh.shares))
        )

    def _end_round(self, group: Group) -> tuple[DrawState, Tensor]:
        """The draws' new standing, and which of them have another round."""
        state, algorithm = group.state, self.algorithm
        stage, allocation = self.passive.leave(group.subproblem, state.problem)
        merit = allocation.merit
        rising = relative_change(merit, self.by_round[state.draws, state.rounds]) > algorithm.tolerance
        state = replace(state, point=stage.point, allocation=allocation, inner=state.inner + 1, rounds=state.rounds + 1)
        state = replace(state, sdp_solves=state.sdp_solves + stage.sdp_solves, failed=state.failed | stage.failed)
        state, going = replace(state, unfinished=rising), rising & (state.inner < algorithm.max_inner)
        if self.sorting and not going.all():
            resorted = self._sorted(state)
            state, merit = state.where(going, resorted), merit.where(going, resorted.best_merit)
            going = going | (state.unfinished & (state.outer < algorithm.max_outer))
            self.by_order[state.draws, state.outer] = state.best_merit
        self.by_round[state.draws, state.rounds] = merit
        return state, going

    def _sorted(self, state: DrawState) -> DrawState:
        """The end of an outer iteration. The inner layer moved the gains under a fixed order, so sort again."""
        problem, rule = state.problem, self.algorithm.order_rule
        allocation = allocate(problem, state.point, rule and rule(problem, state.point))
        change = relative_change(allocation.merit, state.best_merit)
        return replace(
            state,
            allocation=allocation,
            settled=state.point.where(change > 0, state.settled),
            best_merit=allocation.merit.maximum(state.best_merit),
            inner=torch.zeros_like(state.inner),
            outer=state.outer + 1,
            unfinished=change >= self.algorithm.tolerance,
        )

    def _done(self, busy: list[DrawState]) -> float:
        return 1 - sum(float((state.sdp_solves / -TYPICAL_STEPS).exp().sum()) for state in busy) / len(self.problem)


def _entered(phase: Phase, state: DrawState, point: Point, allocation: Allocation) -> Group:
    return Group(state.draws, state, phase.enter(state.draws, state.problem, point, allocation))


def _advanced(phase: Phase, *parts: Group | None) -> tuple[Group | None, Group | None]:
    """After some work on all these draws: those that go on, and those that have ended."""
    if not (present := [part for part in parts if part]):
        return None, None
    group = Group.concatenate(present)
    subproblem, going = phase.advance(group.subproblem)
    return split(replace(group, subproblem=subproblem), going)


def _trimmed(history: Tensor, counts: Tensor) -> Tensor:
    """Each draw's first 1 + count values, padded with the last."""
    places = torch.arange(1 + int(counts.max()), device=counts.device)
    return history.gather(1, places.minimum(counts[:, None]))
