"""Iterations that each draw of a batch enters and leaves in its own time."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from starnet.core.batch import Batch, normalise
from starnet.solvers.conic.formulation import Lifting, Links, RateRows, outer
from starnet.solvers.conic.native.solver import NativeBackend, compiles
from starnet.solvers.conic.step import Backend, Step, StepResult
from starnet.system.physics.allocation import Allocation, allocate
from starnet.system.physics.problem import Point, Problem

Part = TypeVar("Part", bound=Batch)


@dataclass(frozen=True, eq=False)
class AlgorithmResult(Batch):
    """The result of Algorithm 1 or 2, or of a layer of Algorithm 3.

    sdp_solves, failed, unfinished, iterations: [B]
    history: [B, T], the objective before and after each iteration, constant once a draw has ended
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
    """Half of a round of Algorithm 3. A subproblem is a batch, so draws can join it and leave it."""

    def enter(self, draws: Tensor, problem: Problem, point: Point, allocation: Allocation) -> Any:
        """A subproblem that begins at this point, with the allocation's order and shares frozen.

        `draws` are the places of the problem's draws in the batch that the phase was made for.
        """

    def advance(self, subproblem: Any) -> tuple[Any, Tensor]:
        """The subproblem after some work, and for each draw whether it has more."""

    def leave(self, subproblem: Any, problem: Problem) -> tuple[AlgorithmResult, Allocation]:
        """The result, never worse than the point that was entered, and its allocation under the same order."""


@dataclass(frozen=True, eq=False)
class ScaState(Batch):
    """Algorithm 1 or 2 under way, on J blocks of size n.

    objective, iterations, converged, going: [B]; `converged` speaks of the last step
    history: [B, steps + 1]
    blocks: [B, J, n, n]
    leading, ratio, delta: [B, J, n], [B, J] and [B]: the top eigenvectors, their share of the trace, and ε's next rise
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
    """A run, and what stays fixed during it. draws: [B]. order: [B, K]."""

    draws: Tensor
    order: Tensor
    incumbent: Point
    links: Links
    lifting: Lifting
    run: ScaState


class ConvexIteration:
    """What Algorithms 1 and 2 share. A subclass says how to lift a point, take a step, and come back."""

    # For the kernel: whether ε is tightened, and how.
    step_size = last_epsilon = 0.0

    def __init__(
        self, problem: Problem, backend: Backend, tolerance: float, max_steps: int, cancellation: bool
    ) -> None:
        """`cancellation` adds the SIC constraints, which an imposed order needs and Lemma 1's does not."""
        self.size, self.backend, self.tolerance, self.max_steps = len(problem), backend, tolerance, max_steps
        self.link_count = Links.count(problem, cancellation)
        # A run's first step is like the first of the run before, and any other like the step before.
        self.first_hints: Batch | None = None
        self.hints: Batch | None = None

    def lift(self, problem: Problem, point: Point) -> tuple[Lifting, Tensor]:
        """The received powers as functions of the blocks, and the vectors [B, J, n] that the point gives those."""
        raise NotImplementedError

    def step(self, subproblem: Subproblem, rate_rows: RateRows) -> Step:
        raise NotImplementedError

    def conclude(self, run: ScaState, result: StepResult, objective: Tensor, change: Tensor) -> ScaState:
        """The run after a step whose blocks reach `objective`, a relative `change`."""
        raise NotImplementedError

    def extract(self, blocks: Tensor, incumbent: Point) -> Point:
        raise NotImplementedError

    def enter(self, draws: Tensor, problem: Problem, point: Point, allocation: Allocation) -> Subproblem:
        """The objective and its history are left to the first step."""
        lifting, vectors = self.lift(problem, point)
        count, yes, ratio = torch.zeros_like(draws), draws >= 0, torch.zeros_like(vectors[..., 0].real)
        zero, history = ratio[:, 0], ratio.new_zeros(len(draws), self.max_steps + 1)
        run = ScaState(zero, count, yes, yes, history, outer(vectors), normalise(vectors, -1), ratio, zero)
        return Subproblem(
            draws, allocation.order, point, Links.build(problem, allocation, self.link_count), lifting, run
        )

    def advance(self, subproblem: Subproblem) -> tuple[Subproblem, Tensor]:
        """The kernel takes every draw to its end. PyTorch takes one step, so that a draw can leave at once."""
        native = isinstance(self.backend, NativeBackend) and not self.backend.differentiable
        if native and self.max_steps and compiles(subproblem.lifting.vectors):
            from starnet.solvers.paper.compiled import run_to_end

            run, hint = run_to_end(self, subproblem, self.first_hints and self.first_hints[subproblem.draws])
            self.first_hints = self._stored(self.first_hints, subproblem.draws, hint)
        else:
            run = self._one_step(subproblem)
        return replace(subproblem, run=run), run.going & (run.iterations < self.max_steps)

    def _one_step(self, subproblem: Subproblem) -> ScaState:
        run, draws, fresh = subproblem.run, subproblem.draws, subproblem.run.iterations == 0
        before = subproblem.links.sum_rate(subproblem.lifting.received(run.blocks))
        run = replace(run, objective=before, history=torch.where(fresh[:, None], before[:, None], run.history))
        if self.max_steps < 1:
            return run
        first_hint = self.first_hints and self.first_hints[draws]
        hint = first_hint and self.hints and first_hint.where(fresh, self.hints[draws])
        result = self.backend(
            replace(self.step(subproblem, subproblem.lifting.rate_rows(subproblem.links, run.blocks)), hint=hint)
        )
        if result.hint is not None:
            self.hints = self._stored(self.hints, draws, result.hint)
            self.first_hints = self._stored(
                self.first_hints, draws, result.hint.where(fresh, first_hint or result.hint)
            )
        objective = subproblem.links.sum_rate(subproblem.lifting.received(result.blocks))
        run = self.conclude(run, result, objective, relative_change(objective, before))
        later = torch.arange(self.max_steps + 1, device=draws.device) > run.iterations[:, None]
        history = torch.where(later, run.objective[:, None], run.history)
        return replace(run, iterations=run.iterations + 1, converged=result.converged, history=history)

    def leave(self, subproblem: Subproblem, problem: Problem) -> tuple[AlgorithmResult, Allocation]:
        """Neither algorithm is sure to end at rank one, or above its input, so its point must prove itself."""
        run = subproblem.run
        both = self.extract(run.blocks, subproblem.incumbent).map(
            lambda new, old: torch.stack([new, old], 1), subproblem.incumbent
        )
        allocation = allocate(problem.with_start_axis(), both, subproblem.order[:, None].expand(-1, 2, -1))
        merit = allocation.merit
        chosen = (~(merit[:, 0] > merit[:, 1])).long()
        stage = AlgorithmResult(
            run.iterations, both.pick(chosen), ~run.converged, run.going, run.iterations, run.history
        )
        return stage, allocation.pick(chosen)

    def alone(self, problem: Problem, point: Point, allocation: Allocation) -> AlgorithmResult:
        """One run of every draw."""
        subproblem = self.enter(torch.arange(len(problem), device=problem.device), problem, point, allocation)
        running: Subproblem | None = subproblem
        while running is not None:
            running, ended = split(*self.advance(running))
            subproblem = subproblem if ended is None else subproblem.put(ended.draws, ended)
        stage, _ = self.leave(subproblem, problem)
        return replace(stage, history=stage.history[:, : int(stage.iterations.max()) + 1])

    def _stored(self, store: Batch | None, draws: Tensor, values: Batch) -> Batch:
        store = values.blank(self.size) if store is None else store
        store.write(draws, values)
        return store


def split(batch: Part, chosen: Tensor) -> tuple[Part | None, Part | None]:
    """The chosen draws and the others, or None for no draws, for one wait on the device."""
    count = int(chosen.sum())
    if count in (0, len(chosen)):
        return (batch, None) if count else (None, batch)
    kept, rest = (~chosen).byte().argsort(stable=True).tensor_split([count])
    return batch[kept], batch[rest]


def relative_change(objective: Tensor, before: Tensor) -> Tensor:
    return (objective - before) / before.abs().clamp(min=1e-12)
