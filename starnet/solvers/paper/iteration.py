"""What Algorithms 1 and 2 share: from vectors to matrices, a sequence of convex steps, and back to vectors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from starnet.core.batch import Batch, normalise
from starnet.kernels import runtime
from starnet.kernels.conic.records import ACTIVE, PASSIVE
from starnet.kernels.records import Rows
from starnet.solvers.conic.formulation import Lifting, Links, RateRows, outer
from starnet.solvers.conic.native.newton import Program
from starnet.solvers.conic.native.solver import LARGEST_COMPILED_BLOCK, NativeBackend
from starnet.solvers.conic.step import Backend, Step, StepResult
from starnet.solvers.paper.records import AlgorithmResult, ScaState, Subproblem, relative_change, split
from starnet.system.physics.allocation import Allocation, allocate
from starnet.system.physics.problem import Point, Problem


@dataclass(frozen=True, eq=False)
class _PackedHint(Batch):
    """rows: [B, length], the solution of a step in the kernel's own form."""

    rows: Tensor


class ConvexIteration:
    """Algorithm 1 or 2 as a `Phase`, for one batch. A subclass writes `lift`, `step`, `conclude` and `extract`."""

    # Algorithm 2's Δ and its cap on ε, which the kernel is told.
    step_size = last_epsilon = 0.0

    def __init__(
        self, problem: Problem, backend: Backend, tolerance: float, max_steps: int, cancellation: bool
    ) -> None:
        """`cancellation` adds the SIC constraints, which an imposed order needs and Lemma 1's does not."""
        self.size, self.backend, self.tolerance, self.max_steps = len(problem), backend, tolerance, max_steps
        self.block_size = problem.antennas
        self.link_count = Links.count(problem, cancellation)
        # A hint is a solution from which the back end may start. A run's first step gets that of the first step of
        # the draw's previous run, and any other step that of the step before it.
        self.first_hints: Batch | None = None
        self.hints: Batch | None = None

    @property
    def suits_kernel(self) -> bool:
        """Whether the kernel can take the steps, once the draws are on a CPU."""
        native = isinstance(self.backend, NativeBackend) and not self.backend.differentiable
        return native and self.max_steps > 0 and self.block_size <= LARGEST_COMPILED_BLOCK

    def lift(self, problem: Problem, point: Point) -> tuple[Lifting, Tensor]:
        """The received powers as linear functions of the blocks x xᴴ, and the point's vectors x [B, J, n]."""
        raise NotImplementedError

    def step(self, subproblem: Subproblem, rate_rows: RateRows) -> Step:
        """The next SDP: these constraints on the rates, and the algorithm's own."""
        raise NotImplementedError

    def conclude(self, state: ScaState, result: StepResult, objective: Tensor, change: Tensor) -> ScaState:
        """Accept or reject a step whose blocks reach `objective`, a relative `change`, and decide whether to go on."""
        raise NotImplementedError

    def extract(self, blocks: Tensor, incumbent: Point) -> Point:
        """The incumbent, with the algorithm's variables taken from the blocks' top eigenvectors."""
        raise NotImplementedError

    def run(self, problem: Problem, point: Point, allocation: Allocation) -> AlgorithmResult:
        """The algorithm by itself, outside Algorithm 3."""
        everyone = self.enter(torch.arange(len(problem), device=problem.device), problem, point, allocation)
        running: Subproblem | None = everyone
        while running is not None:
            running, ended = split(*self.advance(running))
            everyone = everyone if ended is None else everyone.put(ended.draws, ended)
        result, _ = self.leave(everyone, problem)
        return replace(result, history=result.history[:, : int(result.iterations.max()) + 1])

    def enter(self, draws: Tensor, problem: Problem, point: Point, allocation: Allocation) -> Subproblem:
        """The first step fills in the objective. With a ratio and a Δ of 0, Algorithm 2 begins at ε = 0."""
        lifting, vectors = self.lift(problem, point)
        ratio, true = torch.zeros_like(vectors[..., 0].real), torch.ones_like(draws, dtype=torch.bool)
        state = ScaState(
            objective=ratio[:, 0],
            iterations=torch.zeros_like(draws),
            converged=true,
            going=true,
            history=ratio.new_zeros(len(draws), self.max_steps + 1),
            blocks=outer(vectors),
            leading=normalise(vectors, -1),
            ratio=ratio,
            delta=ratio[:, 0],
        )
        links = Links.build(problem, allocation, self.link_count)
        return Subproblem(draws, allocation.order, point, links, lifting, state)

    def advance(self, subproblem: Subproblem) -> tuple[Subproblem, Tensor]:
        """PyTorch takes one step, so that a draw that ends can move on at once. The kernel takes all the steps."""
        if self.suits_kernel and runtime.enabled(subproblem.draws.device):
            state = self._all_steps_by_kernel(subproblem)
        else:
            state = self._one_step(subproblem)
        return replace(subproblem, state=state), state.going & (state.iterations < self.max_steps)

    def leave(self, subproblem: Subproblem, problem: Problem) -> tuple[AlgorithmResult, Allocation]:
        """Neither algorithm is sure to end at rank one or above its start, so the better of the two points is kept."""
        state, old = subproblem.state, subproblem.incumbent
        both = self.extract(state.blocks, old).map(lambda *parts: torch.stack(parts, 1), old)
        allocation = allocate(problem.with_start_axis(), both, subproblem.order[:, None].expand(-1, 2, -1))
        new_merit, old_merit = allocation.merit.unbind(1)
        # Written so that a NaN keeps the old point.
        chosen = (~(new_merit > old_merit)).long()
        steps = state.iterations
        result = AlgorithmResult(steps, both.pick(chosen), ~state.converged, state.going, steps, state.history)
        return result, allocation.pick(chosen)

    def _one_step(self, subproblem: Subproblem) -> ScaState:
        """Expand the rates at the present blocks, solve that SDP, and record the outcome."""
        state, first = subproblem.state, subproblem.state.iterations == 0
        before = subproblem.sum_rate(state.blocks)
        state = replace(state, objective=before, history=torch.where(first[:, None], before[:, None], state.history))
        if self.max_steps < 1:
            return state
        step = self.step(subproblem, subproblem.lifting.rate_rows(subproblem.links, state.blocks))
        result = self._solve_from_hints(step, subproblem.draws, first)
        objective = subproblem.sum_rate(result.blocks)
        state = self.conclude(state, result, objective, relative_change(objective, before))
        later = torch.arange(self.max_steps + 1, device=before.device) > state.iterations[:, None]
        history = torch.where(later, state.objective[:, None], state.history)
        return replace(state, iterations=state.iterations + 1, converged=result.converged, history=history)

    def _solve_from_hints(self, step: Step, draws: Tensor, first: Tensor) -> StepResult:
        """`first` [B] marks the draws for which this is a run's first step."""
        first_hint = hint = None
        if self.first_hints is not None and self.hints is not None:
            first_hint = self.first_hints[draws]
            hint = first_hint.where(first, self.hints[draws])
        result = self.backend(replace(step, hint=hint))
        if (found := result.hint) is not None:
            self.hints = self._stored(self.hints, draws, found)
            self.first_hints = self._stored(self.first_hints, draws, found.where(first, first_hint or found))
        return result

    def kernel(self, subproblem: Subproblem, shared: bool = False) -> Callable[..., dict[str, Rows]]:
        """`NativeBackend.launch`, set to run this subproblem. With `shared`, it gets the first draw's step alone.

        The kernel writes each step's rate rows itself, so any rows of the right shape will do for the first.
        """
        assert isinstance(self.backend, NativeBackend)
        links, state, chosen = subproblem.links, subproblem.state, slice(1 if shared else None)
        beams = subproblem.lifting.by_term(links, links.beams)
        rows = beams[chosen].flatten(1, 2)
        step = self.step(subproblem[chosen], RateRows(rows, rows[..., 0, 0], links.weight[chosen]))
        fields = {name: getattr(state, name) for name in ("blocks", "history", "ratio", "delta", "objective")}
        fields |= {name: getattr(state, name) for name in ("going", "converged", "iterations")}
        fields |= {name: getattr(links, name) for name in ("shares", "message", "min_rate", "weight")}
        spare = (0, step.vectors.shape[-1] - beams.shape[-1])
        fields |= {"beams": pad(beams, spare), "received": pad(subproblem.lifting.terms(state.blocks), spare)}
        return functools.partial(
            self.backend.launch,
            Program.of(step),
            PASSIVE if step.soft else ACTIVE,
            self.max_steps,
            runs=fields,
            tolerance=self.tolerance,
            step_size=self.step_size,
            last_epsilon=self.last_epsilon,
        )

    def _all_steps_by_kernel(self, subproblem: Subproblem) -> ScaState:
        state, draws = subproblem.state, subproblem.draws
        hints = self.first_hints[draws].rows.numpy() if isinstance(self.first_hints, _PackedHint) else None
        found = self.kernel(subproblem)(hints=hints)
        self.first_hints = self._stored(self.first_hints, draws, _PackedHint(torch.from_numpy(found["hints"].array)))
        ended = found["runs"]
        return replace(
            state,
            objective=ended["objective"][:, 0],
            iterations=ended["iterations"][:, 0].long(),
            converged=ended["converged"][:, 0] > 0,
            going=ended["going"][:, 0] > 0,
            history=ended["history"],
            blocks=ended["blocks"],
        )

    def _stored(self, store: Batch | None, draws: Tensor, values: Batch) -> Batch:
        """The store for the whole batch, with these draws' values written into it. Zeros stand for no hint."""
        store = values.blank(self.size) if store is None else store
        store.write(draws, values)
        return store
