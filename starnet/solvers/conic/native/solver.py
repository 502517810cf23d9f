"""Mehrotra's predictor-corrector over a batch, each draw with its own step lengths and its own end."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.kernels import records, runtime
from starnet.kernels.conic.records import GIVEN, Schedule
from starnet.kernels.launch import launch
from starnet.solvers.conic.formulation import LEAST_SINR
from starnet.solvers.conic.native.centring import centre
from starnet.solvers.conic.native.implicit import with_gradient
from starnet.solvers.conic.native.newton import Iterate, Newton, Program
from starnet.solvers.conic.native.semidefinite import STEP_FRACTIONS
from starnet.solvers.conic.native.start import WARM_SHARE, cold_start, warm_start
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
    draws that still run; the others leave the batch, and the last few of a GPU's finish on the CPU.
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
        if _hands_over(program, len(program)):
            return self._solve_on_host(program, hint)
        cold = cold_start(program)
        best = self.iterate(program, cold if hint is None else warm_start(program, cold, hint))
        point, converged = best.point, best.error <= REDUCED_ACCURACY * self.accuracy
        if len(again := (~converged).nonzero()[:, 0]) == 0:
            return point, converged
        if _hands_over(program, 0):
            # Stragglers, and warm starts that failed. The kernel goes on from where they are, or else starts cold.
            solved, now_converged = self._solve_on_host(program[again], point[again])
        elif hint is not None:
            best = self.iterate(program[again], cold[again])
            solved, now_converged = best.point, best.error <= REDUCED_ACCURACY * self.accuracy
        else:
            return point, converged
        return point.put(again, solved), converged.index_copy(0, again, now_converged)

    def _solve_on_host(self, program: Program, hint: Iterate | None) -> tuple[Iterate, Tensor]:
        device, program, hint = program.bound.device, program.to("cpu"), hint and hint.to("cpu")
        with runtime.on_host():
            point, converged = self._solve_by_kernel(program, hint)
        return point.to(device), converged.to(device)

    def _solve_by_kernel(self, program: Program, hint: Iterate | None) -> tuple[Iterate, Tensor]:
        # A row ends with the last field that is named, and the kernel must be given whole ones.
        run = {"going": torch.ones_like(program.bound[:, :1]), "delta": None}
        found = self.launch(program, runs=run, hints=None if hint is None else vars(hint))
        parts = {field.name: found["hints"][field.name].contiguous() for field in fields(Iterate)}
        return Iterate(**(parts | {"corner": parts["corner"][:, None]})), found["runs"]["converged"][:, 0] > 0

    def launch(
        self, program: Program, kind: int = GIVEN, steps: int = 1, share: float = 1.0, **arguments: Any
    ) -> dict[str, records.Rows]:
        """The kernel, on this one step or, by its `kind`, on up to `steps` of Algorithm 1 or 2 that begin with it.

        `arguments` are the kernel's. Its `runs` come back at their ends, and its `hints` as the first step's solution.
        Within Algorithm 3 they include the `sizes` of its `draws`, of which this `share` is live.
        """
        rows, sizes = program.rows, arguments.pop("sizes", dict.fromkeys("CNQUW", 0))
        alone: dict[str, Any] = {"draws": {"live": torch.ones_like(program.bound[:, :1])}}
        alone |= {"tolerance": 0.0, "step_size": 0.0, "last_epsilon": 0.0}
        arguments = alone | Schedule(0, 0.0, 0.0, False)._asdict() | arguments
        return launch(
            "conic.algorithms.interior_point",
            64,
            program.sizes | sizes | {"H": steps + 1, "lanes": records.LANES[64]},
            program.flops() * TYPICAL_ITERATIONS * min(steps, TYPICAL_STEPS) * share,
            programs={"vectors": rows.conjugates, "coef": rows.coef.mT, "bound": program.bound, "cost": program.cost},
            links=program.links,
            slacks=program.slacks,
            excesses=program.excesses,
            kind=kind,
            accuracy=self.accuracy,
            reduced_accuracy=REDUCED_ACCURACY,
            max_iterations=self.max_iterations,
            warm_share=WARM_SHARE,
            step_fractions=np.array(STEP_FRACTIONS),
            solvable_excess=SOLVABLE_EXCESS,
            least_sinr=LEAST_SINR,
            **arguments,
        )

    def iterate(self, program: Program, point: Iterate) -> BestIterate:
        """The main loop in PyTorch: test for convergence, factor the Newton system, take a step.

        The stragglers of a GPU's batch are left for the CPU, with an infinite error.
        """
        whole = program
        best = BestIterate(torch.full_like(program.bound[:, 0], torch.inf), point)
        index = torch.arange(len(program), device=program.bound.device)
        finished: list[tuple[Tensor, BestIterate]] = []
        factored = torch.ones_like(index, dtype=torch.bool)
        for _ in range(self.max_iterations):
            gap = point.gap(program)
            error = torch.where(factored, _error(program, point, gap), torch.inf)
            stalled = (error > best.error) & (best.error <= REDUCED_ACCURACY * self.accuracy / 10)
            best = BestIterate(error, point).where(error < best.error, best)
            going = (error > self.accuracy) & (error < torch.inf) & ~stalled
            remaining = int(going.sum())
            if remaining == 0:
                break
            if remaining < len(index) and _hands_over(whole, remaining):
                best = replace(best, error=best.error.masked_fill(going, torch.inf))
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


def _hands_over(program: Program, left: int) -> bool:
    small = program.rows.vectors.shape[2] <= LARGEST_COMPILED_BLOCK
    return small and runtime.hands_over(program.bound.device, left, len(program))


def _error(program: Program, point: Iterate, gap: Tensor) -> Tensor:
    """[B]: the larger of the residual and the relative distance between the primal and dual objectives."""
    residual = point.residual(program)
    objective = (program.cost * point.scalars).sum(-1).abs().clamp(min=1)
    distance = gap.abs() + (residual * point.multipliers).sum(-1).abs()
    return torch.maximum(distance / objective, (residual.abs() / (1 + program.bound.abs())).amax(-1))


def _advance(newton: Newton, gap: Tensor) -> Iterate:
    """A predictor towards μ = 0 that gets a fraction α of the way, then a corrector towards ((1 − α)³ + 0.02) μ."""
    program, point = newton.program, newton.point
    predictor = newton.direction(newton.predictor_side())
    # The small cones alone tell well enough how far the predictor gets.
    predictor_step = newton.small_cones.longest_steps(predictor[0]).amin(-1)
    centring = (1 - predictor_step) ** 3 + 0.02
    change, _ = newton.direction(newton.central_side(centring * gap / program.degree, predictor))
    primal, dual = newton.longest_steps(change, 1.0)
    # Stay inside the cones, by less of a margin when the steps are long.
    fraction = 0.85 + 0.14 * primal.minimum(dual)
    return point.moved(change, fraction * primal, fraction * dual)
