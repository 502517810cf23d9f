"""Algorithms 1 and 2 of the paper."""

from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from starnet.core.batch import normalise
from starnet.core.precision import inferring
from starnet.errors import InputError, check_whole
from starnet.solvers.conic.backends import make_backend
from starnet.solvers.conic.eigen import principal_vectors, top_eigenpair
from starnet.solvers.conic.formulation import Lifting, RateRows, SurfaceLayout, active_step, lift_beams, passive_step
from starnet.solvers.conic.step import Backend, Step, StepResult
from starnet.solvers.inputs import admitted
from starnet.solvers.paper.iteration import ConvexIteration
from starnet.solvers.paper.records import AlgorithmResult, ScaState, Subproblem
from starnet.system.physics.allocation import Allocation
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

# A tenth of the iterations' own tolerance; every point is scored exactly, however its step was solved.
STEP_ACCURACY = 1e-4
# Each draw's history has room for every step.
MAX_ITERATIONS = 10**6


class _Active(ConvexIteration):
    """The steps of Algorithm 1."""

    def lift(self, problem: Problem, point: Point) -> tuple[Lifting, Tensor]:
        return lift_beams(problem, point.theta), point.beams

    def step(self, subproblem: Subproblem, rate_rows: RateRows) -> Step:
        return active_step(subproblem.lifting, rate_rows)

    def conclude(self, state: ScaState, result: StepResult, objective: Tensor, change: Tensor) -> ScaState:
        """A step is taken if it raises the rate, and is the last unless it does so by more than the tolerance."""
        accepted = result.converged & (change > 0)
        state = replace(state, blocks=result.blocks, objective=objective).where(accepted, state)
        return replace(state, going=accepted & (change > self.tolerance))

    def extract(self, blocks: Tensor, incumbent: Point) -> Point:
        """w_c = √λmax e, scaled to the whole budget. Theorem 2 says that W_c has rank one, but it may not."""
        return Point(normalise(principal_vectors(blocks, incumbent.beams), (1, 2)), incumbent.theta)


class _Passive(ConvexIteration):
    """The steps of Algorithm 2."""

    def __init__(self, layout: SurfaceLayout, step_size: float, last_epsilon: float, *shared: Any) -> None:
        """`shared` are the arguments of `ConvexIteration`."""
        super().__init__(*shared)
        self.layout, self.step_size, self.last_epsilon = layout, step_size, last_epsilon
        self.block_size = layout.entries.shape[1]

    def lift(self, problem: Problem, point: Point) -> tuple[Lifting, Tensor]:
        return self.layout.lift(problem, point.beams), self.layout.vectors(point)

    def step(self, subproblem: Subproblem, rate_rows: RateRows) -> Step:
        return passive_step(
            self.layout, subproblem.lifting, rate_rows, subproblem.state.leading, self._epsilon(subproblem.state)
        )

    def conclude(self, state: ScaState, result: StepResult, objective: Tensor, change: Tensor) -> ScaState:
        """A solvable step is taken, even if it lowers the rate, and resets Δ. Any other halves the rise of ε.

        The run ends when ε is at its cap and the rate has settled, or when Δ has become too small to matter.
        """
        epsilon, solved = self._epsilon(state), result.solvable
        state = replace(state, blocks=result.blocks, objective=objective).where(solved, state)
        top, leading = top_eigenpair(state.blocks)
        trace = state.blocks.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        # A side that gets no energy is as good as rank one.
        state = replace(state, leading=leading, ratio=torch.where(trace > 1e-3, top / trace, 1)).where(solved, state)
        delta = torch.where(solved, self.step_size, (epsilon - state.ratio).amax(-1) / 2)
        settled = solved & (epsilon >= self.last_epsilon).all(-1) & (change.abs() <= self.tolerance)
        return replace(state, delta=delta, going=~settled & (delta >= (1 - self.last_epsilon) / 2))

    def extract(self, blocks: Tensor, incumbent: Point) -> Point:
        vectors = principal_vectors(blocks, self.layout.vectors(incumbent))
        return Point(incumbent.beams, self.layout.coefficients(vectors))

    def _epsilon(self, state: ScaState) -> Tensor:
        """[B, J]: the paper's (32), ε = λmax / Tr + Δ, but capped just below 1."""
        return (state.ratio + state.delta[:, None]).clamp(max=self.last_epsilon)


class _Algorithm(nn.Module):
    """The public form of Algorithm 1 or 2. It holds only settings; `phase` makes what works on one batch."""

    def __init__(self, backend: str | Backend = "native", tolerance: float = 1e-3, max_iterations: int = 60) -> None:
        super().__init__()
        self.backend = backend if callable(backend) else make_backend(backend, STEP_ACCURACY)
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self._stopping()

    def _stopping(self) -> tuple[float, int]:
        """Checked at each use, as they may have been set since, and the kernel takes `max_iterations` as a size."""
        check_stopping(self.tolerance, max_iterations=self.max_iterations)
        if self.max_iterations > MAX_ITERATIONS:
            raise InputError(f"max_iterations: expected at most {MAX_ITERATIONS:,}, found {self.max_iterations:,}")
        return float(self.tolerance), int(self.max_iterations)

    def phase(self, problem: Problem, surface: Surface, cancellation: bool) -> ConvexIteration:
        raise NotImplementedError

    @inferring
    def forward(
        self,
        problem: Problem,
        point: Point,
        allocation: Allocation,
        cancellation: bool = False,
        surface: Surface | None = None,
        hint: object = None,
    ) -> AlgorithmResult:
        """`cancellation` adds the SIC constraints, which an imposed order needs and Lemma 1's does not.

        `hint` takes an earlier result's, as in version 0.1, and changes nothing.
        """
        problem, point = admitted(problem, point, surface)
        for name, value in (("beams", point.beams), ("theta", point.theta)):
            check_finite(f"point.{name}", value)
        allocation = _for_each_draw(allocation, problem).double_precision()
        return self.phase(problem, surface or Surface(), cancellation).run(problem, point, allocation)


class ActiveBeamforming(_Algorithm):
    """Algorithm 1: successive convex approximation in W_c = w_c w_cᴴ, with θ, order and shares fixed.

    >>> result = ActiveBeamforming()(problem, point, allocation_at(problem, point))
    >>> result.point, result.history
    """

    def phase(self, problem: Problem, surface: Surface, cancellation: bool) -> ConvexIteration:
        return _Active(problem, self.backend, *self._stopping(), cancellation)


class PassiveBeamforming(_Algorithm):
    """Algorithm 2: sequential rank-one constraint relaxation in U_p = u_p u_pᴴ, with w, order and shares fixed.

    Each side of each draw has its own ε, and each draw its own step size Δ. The history holds the relaxed problem's
    objective, which falls as ε rises. It is called as `ActiveBeamforming` is.
    """

    # The paper's Δ.
    step_size = 0.1
    # At ε = 1 the feasible set has no interior.
    last_epsilon = 1 - 1e-3

    def phase(self, problem: Problem, surface: Surface, cancellation: bool) -> ConvexIteration:
        shared = (problem, self.backend, *self._stopping(), cancellation)
        return _Passive(SurfaceLayout.build(problem, surface), self.step_size, self.last_epsilon, *shared)


def check_stopping(tolerance: float, **limits: int) -> None:
    if not (isinstance(tolerance, Real) and tolerance >= 0):
        raise InputError(f"tolerance: expected a number of 0 or more, found {tolerance!r}")
    check_whole(**limits)


def check_finite(name: str, value: Tensor) -> None:
    if broken := (~value.isfinite()).flatten(1).any(1).nonzero()[:, 0].tolist():
        raise InputError(f"{name}: draws {broken} are not finite")


def _for_each_draw(allocation: Allocation, problem: Problem) -> Allocation:
    """The allocation, checked. One draw's serves all draws."""
    if not isinstance(allocation, Allocation):
        raise InputError(f"allocation: expected the result of allocation_at, found {type(allocation).__name__}")
    shape, parts = (len(problem), problem.users), {}
    for name in ("order", "shares"):
        value = torch.as_tensor(getattr(allocation, name), device=problem.device)
        if value.shape not in (shape, (1, problem.users)):
            raise InputError(f"allocation.{name}: expected shape {list(shape)}, found {list(value.shape)}")
        parts[name] = value.expand(shape)
    return replace(allocation, **parts)
