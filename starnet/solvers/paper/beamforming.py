"""Algorithms 1 and 2 of the paper."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from starnet.core.batch import normalise
from starnet.core.precision import inferring
from starnet.solvers.conic.backends import make_backend
from starnet.solvers.conic.eigen import principal_vectors, top_eigenpair
from starnet.solvers.conic.formulation import Lifting, RateRows, SurfaceLayout, active_step, lift_beams, passive_step
from starnet.solvers.conic.step import Backend, Step, StepResult
from starnet.solvers.inputs import admitted
from starnet.solvers.paper.iteration import AlgorithmResult, ConvexIteration, ScaState, Subproblem
from starnet.system.physics.allocation import Allocation
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

# A tenth of the iterations' own tolerance; every point is scored exactly, however its step was solved.
STEP_ACCURACY = 1e-4


class _Active(ConvexIteration):
    def lift(self, problem: Problem, point: Point) -> tuple[Lifting, Tensor]:
        return lift_beams(problem, point.theta), point.beams

    def step(self, subproblem: Subproblem, rate_rows: RateRows) -> Step:
        return active_step(subproblem.lifting, rate_rows)

    def conclude(self, run: ScaState, result: StepResult, objective: Tensor, change: Tensor) -> ScaState:
        accepted = result.converged & (change > 0)
        run = replace(run, blocks=result.blocks, objective=objective).where(accepted, run)
        return replace(run, going=accepted & (change > self.tolerance))

    def extract(self, blocks: Tensor, incumbent: Point) -> Point:
        return Point(normalise(principal_vectors(blocks, incumbent.beams), (1, 2)), incumbent.theta)


class _Passive(ConvexIteration):
    layout: SurfaceLayout

    def lift(self, problem: Problem, point: Point) -> tuple[Lifting, Tensor]:
        return self.layout.lift(problem, point.beams), self.layout.vectors(point)

    def step(self, subproblem: Subproblem, rate_rows: RateRows) -> Step:
        return passive_step(
            self.layout, subproblem.lifting, rate_rows, subproblem.run.leading, self._epsilon(subproblem.run)
        )

    def conclude(self, run: ScaState, result: StepResult, objective: Tensor, change: Tensor) -> ScaState:
        epsilon, solved = self._epsilon(run), result.solvable
        run = replace(run, blocks=result.blocks, objective=objective).where(solved, run)
        top, leading = top_eigenpair(run.blocks)
        trace = run.blocks.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        # A side that gets no energy is as good as rank one.
        run = replace(run, leading=leading, ratio=torch.where(trace > 1e-3, top / trace, 1)).where(solved, run)
        delta = torch.where(solved, self.step_size, (epsilon - run.ratio).amax(-1) / 2)
        settled = solved & (epsilon >= self.last_epsilon).all(-1) & (change.abs() <= self.tolerance)
        return replace(run, delta=delta, going=~settled & (delta >= (1 - self.last_epsilon) / 2))

    def extract(self, blocks: Tensor, incumbent: Point) -> Point:
        vectors = principal_vectors(blocks, self.layout.vectors(incumbent))
        return Point(incumbent.beams, self.layout.coefficients(vectors))

    def _epsilon(self, run: ScaState) -> Tensor:
        return (run.ratio + run.delta[:, None]).clamp(max=self.last_epsilon)


class _Algorithm(nn.Module):
    def __init__(self, backend: str | Backend = "native", tolerance: float = 1e-3, max_iterations: int = 60) -> None:
        super().__init__()
        self.backend = make_backend(backend, STEP_ACCURACY) if isinstance(backend, str) else backend
        self.tolerance, self.max_iterations = tolerance, max_iterations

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

        `hint` takes an earlier stage's, as in version 0.1, and changes nothing.
        """
        problem, point = admitted(problem, point, surface)
        return self.phase(problem, surface or Surface(), cancellation).alone(
            problem, point, allocation.double_precision()
        )


class ActiveBeamforming(_Algorithm):
    """Algorithm 1: successive convex approximation in W_c = w_c w_cᴴ, with θ, order and shares fixed.

    >>> stage = ActiveBeamforming()(problem, point, allocation_at(problem, point))
    >>> stage.point, stage.history
    """

    def phase(self, problem: Problem, surface: Surface, cancellation: bool) -> ConvexIteration:
        return _Active(problem, self.backend, self.tolerance, self.max_iterations, cancellation)


class PassiveBeamforming(_Algorithm):
    """Algorithm 2: sequential rank-one constraint relaxation in U_p = u_p u_pᴴ, with w, order and shares fixed.

    Each side of each draw has its own ε, and each draw its own step size Δ. The history holds the relaxed problem's
    objective, which falls as ε tightens. It is called as `ActiveBeamforming` is.
    """

    step_size = 0.1
    # At ε = 1 the feasible set has no interior.
    last_epsilon = 1 - 1e-3

    def phase(self, problem: Problem, surface: Surface, cancellation: bool) -> ConvexIteration:
        phase = _Passive(problem, self.backend, self.tolerance, self.max_iterations, cancellation)
        phase.layout = SurfaceLayout.build(problem, surface)
        phase.step_size, phase.last_epsilon = self.step_size, self.last_epsilon
        return phase
