"""Mehrotra's predictor-corrector over a batch, each draw with its own step lengths and its own end."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.kernels import records, runtime
from starnet.kernels.conic.records import GIVEN
from starnet.kernels.launch import launch
from starnet.solvers.conic.formulation import LEAST_SINR
from starnet.solvers.conic.native.centring import centre
from starnet.solvers.conic.native.implicit import with_gradient
from starnet.solvers.conic.native.newton import Iterate, Newton, Program
from starnet.solvers.conic.native.semidefinite import STEP_FRACTIONS
from starnet.solvers.conic.native.start import DUAL_WARM_SHARE, PRIMAL_WARM_SHARE, cold_start, warm_start
from starnet.solvers.conic.step import SOLVABLE_EXCESS, Step, StepResult

# A draw that can make no more progress still counts as converged within this multiple of the accuracy.
REDUCED_ACCURACY = 100.0
# For gradients, centring takes over at this accuracy, and goes on as far as rounding allows.
ACCURACY_BEFORE_CENTRING = 1e-6
# Larger blocks overflow the cache in lanes, and are large enough for BLAS to do well.
LARGEST_COMPILED_BLOCK = 48
# Iterations for each step and steps for each run, roughly, to judge how long a call of the kernel will take.
TYPICAL_ITERATIONS, TYPICAL_STEPS = 8, 6


@dataclass(frozen=True, eq=False)
class BestIterate(Batch):
    """The best iterate so far, and its error [B]."""

    error: Tensor
    point: Iterate


@dataclass(frozen=True)
class NativeBackend:
    """Solves steps to a relative duality gap and a residual of `accuracy`; with `differentiable`, gradients flow.

    On a CPU the compiled kernel iterates. In PyTorch the host is consulted once in each iteration, to count the
    draws that still run; the others leave the batch.
    """

    accuracy: float = 1e-6
    differentiable: bool = False
    max_iterations: int = 60

    def __call__(self, step: Step) -> StepResult:
        """Solve the step. Only if `differentiable` is the solution then centred, and attached to the step's graph."""
        program = Program.of(step)
        hint = step.hint if isinstance(step.hint, Iterate) and step.hint.multipliers.shape == step.bound.shape else None
        solver = replace(self, accuracy=max(self.accuracy, ACCURACY_BEFORE_CENTRING)) if self.differentiable else self
        solved, converged = solver._solve(program, hint)
        point, trusted = solved, torch.zeros_like(converged)
        if self.differentiable:
            with torch.no_grad():
                on_path = centre(program, solved, self.accuracy)
            point, converged, trusted = (
                on_path.point.where(on_path.centred, solved),
                converged | on_path.centred,
                on_path.centred,
            )
            if step.needs_gradient:
                point, trusted = with_gradient(program, point, on_path.centred)
        objective, excess = -(program.cost * point.scalars).sum(-1), point.scalars[:, program.slacks :].sum(-1)
        return StepResult(point.blocks, objective, excess, converged, trusted, solved)

    @torch.no_grad()
    def _solve(self, program: Program, hint: Iterate | None) -> tuple[Iterate, Tensor]:
        """The final iterate, and [B] whether it converged."""
        if compiles(program.rows.vectors):
            return self._solve_by_kernel(program, hint)
        cold = cold_start(program)
        best = self.iterate(program, cold if hint is None else warm_start(program, cold, hint))
        if hint is not None and len(again := (best.error > REDUCED_ACCURACY * self.accuracy).nonzero()[:, 0]):
            best = best.put(again, self.iterate(program[again], cold[again]))
        return best.point, best.error <= REDUCED_ACCURACY * self.accuracy

    def _solve_by_kernel(self, program: Program, hint: Iterate | None) -> tuple[Iterate, Tensor]:
        # A row ends with the last field that is named, and the kernel must be given whole ones.
        run = {"going": torch.ones_like(program.bound[:, :1]), "delta": None}
        found = self.launch(program, run, None if hint is None else vars(hint))
        parts = {field.name: found["hints"][field.name].contiguous() for field in fields(Iterate)}
        return Iterate(**(parts | {"corner": parts["corner"][:, None]})), found["runs"]["converged"][:, 0] > 0

    def launch(
        self,
        program: Program,
        runs: Mapping[str, Tensor | None],
        hints: Mapping[str, Tensor] | np.ndarray | None,
        kind: int = GIVEN,
        steps: int = 1,
        tolerance: float = 0.0,
        step_size: float = 0.0,
        last_epsilon: float = 0.0,
    ) -> dict[str, records.Rows]:
        """The kernel, on this one step or, by its `kind`, on up to `steps` of Algorithm 1 or 2 that begin with it.

        `runs` are the fields of a `ScaRecord`, and come back at their ends. `hints` start the first step, and come
        back as its solution.
        """
        rows = program.rows
        return launch(
            "conic.algorithms.interior_point",
            64,
            program.sizes | {"H": steps + 1, "lanes": records.LANES[64]},
            program.flops() * TYPICAL_ITERATIONS * min(steps, TYPICAL_STEPS),
            programs={"vectors": rows.conjugates, "coef": rows.coef.mT, "bound": program.bound, "cost": program.cost},
            runs=runs,
            hints=hints,
            links=program.links,
            slacks=program.slacks,
            excesses=program.excesses,
            kind=kind,
            accuracy=self.accuracy,
            reduced_accuracy=REDUCED_ACCURACY,
            max_iterations=self.max_iterations,
            primal_warm_share=PRIMAL_WARM_SHARE,
            dual_warm_share=DUAL_WARM_SHARE,
            step_fractions=np.array(STEP_FRACTIONS),
            tolerance=tolerance,
            step_size=step_size,
            last_epsilon=last_epsilon,
            solvable_excess=SOLVABLE_EXCESS,
            least_sinr=LEAST_SINR,
        )

    def iterate(self, program: Program, point: Iterate) -> BestIterate:
        """The main loop in PyTorch: test for convergence, factor the Newton system, take a step."""
        best = BestIterate(torch.full_like(program.bound[:, 0], torch.inf), point)
        index = torch.arange(len(program), device=program.bound.device)
        finished: list[tuple[Tensor, BestIterate]] = []
        factored = torch.ones_like(index, dtype=torch.bool)
        for _ in range(self.max_iterations):
            gap = point.gap(program)
            error = torch.where(factored, _error(program, point, gap), torch.inf)
            stalled = (error > best.error) & (best.error <= REDUCED_ACCURACY * self.accuracy / 10)
            best = BestIterate(error, point).where(error < best.error, best)
            going = (error > self.accuracy) & error.isfinite() & ~stalled
            remaining = int(going.sum())
            if remaining == 0:
                break
            if remaining < len(index):
                keep, done = (~going).byte().argsort(stable=True).tensor_split([remaining])
                finished.append((index[done], best[done]))
                index, program, point, best, gap = index[keep], program[keep], point[keep], best[keep], gap[keep]
            newton = Newton(program, point)
            point, factored = _advance(newton, gap), newton.factored
        finished.append((index, best))
        order = torch.cat([index for index, _ in finished]).argsort()
        return BestIterate.concatenate([part for _, part in finished])[order]


def compiles(vectors: Tensor) -> bool:
    """Whether the kernel serves a step with these vectors [B, J, n, R]."""
    return vectors.shape[2] <= LARGEST_COMPILED_BLOCK and runtime.enabled(vectors.device)


def _error(program: Program, point: Iterate, gap: Tensor) -> Tensor:
    """[B]: the larger of the residual and the relative distance between the primal and dual objectives."""
    residual = point.residual(program)
    objective = (program.cost * point.scalars).sum(-1).abs().clamp(min=1)
    distance = gap.abs() + (residual * point.multipliers).sum(-1).abs()
    return torch.maximum(distance / objective, (residual.abs() / (1 + program.bound.abs())).amax(-1))


def _advance(newton: Newton, gap: Tensor) -> Iterate:
    """A predictor towards μ = 0 that gets a fraction α of the way, then a corrector towards ((1 − α)² + 0.02) μ."""
    program, point = newton.program, newton.point
    predictor = newton.direction(newton.predictor_side())
    # The small cones alone tell well enough how far the predictor gets.
    predictor_step = torch.maximum(*newton.small_cone_inverse_steps(predictor[0])).clamp(min=1).reciprocal()
    centring = (1 - predictor_step) ** 2 + 0.02
    change, _ = newton.direction(newton.central_side(centring * gap / program.degree, predictor))
    primal, dual = newton.longest_steps(change, 1.0)
    # Stay inside the cones, by less of a margin when the steps are long.
    fraction = 0.85 + 0.14 * primal.minimum(dual)
    return point.moved(change, fraction * primal, fraction * dual)
