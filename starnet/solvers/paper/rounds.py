"""The loops of Algorithm 3. For one draw they read:

    repeat                                          the outer layer
        repeat                                      the inner layer; each pass is a *round*
            shares by Theorem 1, then Algorithm 1, then Algorithm 2
        until a round no longer raises the sum rate
        sort the users again by Lemma 1
    until that no longer raises the sum rate

Draws need very different numbers of steps, so a batch does not run these loops in lockstep. Each draw is either in
Algorithm 1 or in Algorithm 2, and moves on to its next algorithm, round or order as soon as it is ready.
On a CPU, `compiled` takes the place of these loops wherever it can.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from starnet.core import progress
from starnet.core.batch import Batch
from starnet.kernels import runtime
from starnet.solvers.paper import compiled
from starnet.solvers.paper.records import (
    RATE_SLACK,
    AlgorithmResult,
    DrawState,
    Phase,
    Schedule,
    relative_change,
    split,
)
from starnet.system.physics.allocation import allocate
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import effective_sinr, user_rates

# Steps after which a typical draw is done; it only paces the progress bar.
TYPICAL_STEPS = 60


@dataclass(frozen=True, eq=False)
class Group(Batch):
    """The draws that are in one phase, their subproblem there, and the steps [B] that the round took before it."""

    state: DrawState
    steps: Tensor
    subproblem: Any


class Rounds:
    """One pass of a batch through Algorithm 3. Wherever a set of draws is passed on, None stands for no draws."""

    def __init__(self, problem: Problem, phases: Callable[[Problem], tuple[Phase, Phase]], schedule: Schedule) -> None:
        """`phases` makes the two halves of a round, for the problem on whichever device it is."""
        self.problem, self.phases, self.schedule = replace(problem, guess=None), phases, schedule
        self.active, self.passive = phases(problem)
        self.by_round, self.by_order = _History(len(problem)), _History(len(problem))

    def run(self, point: Point, order: Tensor, running: Tensor) -> tuple[AlgorithmResult, Tensor]:
        """The outermost layer's result, and the merit [B, T] at the start and after every round.

        Draws that are not `running` [B] come back as they were given.
        """
        has_rounds = self.schedule.max_inner > 0 and self.schedule.max_outer != 0
        starting, skipped = split(self._first_state(point, order), running & has_rounds)
        state = DrawState.concatenate([part for part in (skipped, starting and self._to_the_end(starting)) if part])
        return self._result(state[state.draws.argsort()])

    def _to_the_end(self, state: DrawState) -> DrawState:
        """These draws after all their rounds, in any sequence."""
        if compiled.serves(state, self.active, self.passive, self.schedule):
            rounds = compiled.rounds(state, self.active, self.passive, self.schedule)
            for state, going in rounds:
                self.by_order.record(state.draws, state.outer, state.best_merit)
                self.by_round.record(state.draws, state.rounds, state.merit)
                progress.report(functools.partial(self._share_done, state.sdp_solves[going]))
            return state
        starting: DrawState | None = state
        in_active = in_passive = None
        finished: list[DrawState | None] = []
        portable = all(getattr(phase, "suits_kernel", False) for phase in (self.active, self.passive))
        while busy := _states(starting, in_active, in_passive):
            if portable and runtime.hands_over(self.problem.device, sum(map(len, busy)), len(self.problem)):
                finished.append(self._on_host(DrawState.concatenate(busy)))
                break
            progress.report(functools.partial(self._share_done, *(part.sdp_solves for part in busy)))
            in_active, beams_ready = _advance(self.active, in_active, self._enter_active(starting))
            in_passive, theta_ready = _advance(self.passive, in_passive, self._enter_passive(beams_ready))
            starting, ended = self._end_round(theta_ready)
            finished.append(ended)
        return DrawState.concatenate([part for part in finished if part])

    def _on_host(self, stragglers: DrawState) -> DrawState:
        """The last draws of a GPU's batch begin their present round again on the CPU, and finish there."""
        problem, stragglers = self.problem.to("cpu"), stragglers.to("cpu")
        with runtime.on_host():
            host = Rounds(problem, self.phases, self.schedule)
            host.by_round, host.by_order = self.by_round, self.by_order
            state = host._to_the_end(stragglers)
        return state.to(self.problem.device)

    def _first_state(self, point: Point, order: Tensor) -> DrawState:
        allocation, draws = allocate(self.problem, point, order), torch.arange(len(order), device=order.device)
        # The outer layer's history is a rate, so an infeasible start counts as 0 there.
        merit = allocation.merit if self.schedule.max_outer is None else allocation.merit.relu()
        zero, false = torch.zeros_like(draws), torch.zeros_like(draws, dtype=torch.bool)
        self.by_round.record(draws, zero, merit)
        self.by_order.record(draws, zero, merit)
        return DrawState(
            draws=draws,
            sdp_solves=zero,
            inner=zero,
            rounds=zero,
            outer=zero,
            failed=false,
            unfinished=false,
            problem=self.problem,
            point=point,
            allocation=allocation,
            merit=merit,
            best=point,
            best_merit=merit,
        )

    def _enter_active(self, state: DrawState | None) -> Group | None:
        """Begin a round. The state's allocation already holds Theorem 1's shares."""
        if state is None:
            return None
        subproblem = self.active.enter(state.draws, state.problem, state.point, state.allocation)
        return Group(state, torch.zeros_like(state.draws), subproblem)

    def _enter_passive(self, group: Group | None) -> Group | None:
        """Pass Algorithm 1's beams to Algorithm 2.

        The shares stay fixed, unless the new beams miss a minimum rate under them. That can happen when W_c had a rank
        above one, and Algorithm 2 needs a feasible start.
        """
        if group is None:
            return None
        state, problem, fixed = group.state, group.state.problem, group.state.allocation
        result, fresh = self.active.leave(group.subproblem, problem)
        rates = user_rates(problem, effective_sinr(problem, result.point), fixed.order, fixed.shares)
        rates_met = (problem.min_rate - rates).amax(-1, keepdim=True) < RATE_SLACK
        allocation = replace(fixed, shares=fixed.shares.where(rates_met, fresh.shares))
        subproblem = self.passive.enter(state.draws, problem, result.point, allocation)
        return Group(replace(state, failed=result.failed), result.sdp_solves, subproblem)

    def _end_round(self, group: Group | None) -> tuple[DrawState | None, DrawState | None]:
        """Take Algorithm 2's result. Returns the draws that begin another round, and those that have finished."""
        if group is None:
            return None, None
        state, schedule = group.state, self.schedule
        result, allocation = self.passive.leave(group.subproblem, state.problem)
        merit = allocation.merit
        state = replace(
            state,
            point=result.point,
            allocation=allocation,
            merit=merit,
            inner=state.inner + 1,
            rounds=state.rounds + 1,
            sdp_solves=state.sdp_solves + group.steps + result.sdp_solves,
            failed=state.failed | result.failed,
            unfinished=relative_change(merit, state.merit) > schedule.tolerance,
        )
        going = state.unfinished & (state.inner < schedule.max_inner)
        if schedule.max_outer is not None and not going.all():
            state = state.where(going, self._end_order(state))
            going = going | (state.unfinished & (state.outer < schedule.max_outer))
            self.by_order.record(state.draws, state.outer, state.best_merit)
        self.by_round.record(state.draws, state.rounds, state.merit)
        return split(state, going)

    def _end_order(self, state: DrawState) -> DrawState:
        """End a pass of the outer layer. The rounds changed the SINRs under a fixed order, so sort the users again."""
        problem, rule = state.problem, self.schedule.order_rule
        allocation = allocate(problem, state.point, None if rule is None else rule(problem, state.point))
        change = relative_change(allocation.merit, state.best_merit)
        best_merit = allocation.merit.maximum(state.best_merit)
        return replace(
            state,
            allocation=allocation,
            merit=best_merit,
            best=state.point.where(change > 0, state.best),
            best_merit=best_merit,
            inner=torch.zeros_like(state.inner),
            outer=state.outer + 1,
            unfinished=change >= self.schedule.tolerance,
        )

    def _result(self, state: DrawState) -> tuple[AlgorithmResult, Tensor]:
        by_round, flags = self.by_round.table(state.rounds), (state.failed, state.unfinished)
        if self.schedule.max_outer is None:
            return AlgorithmResult(state.sdp_solves, state.point, *flags, state.rounds, by_round), by_round
        result = AlgorithmResult(state.sdp_solves, state.best, *flags, state.outer, self.by_order.table(state.outer))
        # Under a rule other than Lemma 1's, sorting can undo a part of what the rounds before it gained. So each
        # entry is capped by the later ones.
        return result, by_round.flip(1).cummin(1).values.flip(1)

    def _share_done(self, *steps: Tensor) -> float:
        """`steps` are those that the unfinished draws have taken."""
        return 1 - sum(float((each / -TYPICAL_STEPS).exp().sum()) for each in steps) / len(self.problem)


def _states(starting: DrawState | None, *groups: Group | None) -> list[DrawState]:
    return [group.state for group in groups if group] + ([starting] if starting else [])


def _advance(phase: Phase, *groups: Group | None) -> tuple[Group | None, Group | None]:
    """Do some of the phase's work on all these draws. Returns those that stay in it, and those that are ready."""
    if not (present := [group for group in groups if group]):
        return None, None
    group = Group.concatenate(present)
    subproblem, going = phase.advance(group.subproblem)
    return split(replace(group, subproblem=subproblem), going)


class _History:
    """Each draw's values by iteration. They are kept as they come, so that a high limit on iterations costs nothing."""

    def __init__(self, draws: int) -> None:
        self.draws = draws
        self.entries: list[tuple[Tensor, Tensor, Tensor]] = []

    def record(self, draws: Tensor, iterations: Tensor, values: Tensor) -> None:
        self.entries.append((draws, iterations, values))

    def table(self, counts: Tensor) -> Tensor:
        """[B, T]: the values of iterations 0 to `counts` [B], padded with each draw's last."""
        columns = zip(*self.entries, strict=True)
        draws, iterations, values = (torch.cat([part.to(counts.device) for part in parts]) for parts in columns)
        places = torch.arange(1 + int(counts.max()), device=counts.device)
        table = values.new_zeros(self.draws, len(places)).index_put_((draws, iterations), values)
        return table.gather(1, places.minimum(counts[:, None]))
