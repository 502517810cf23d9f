"""Mehrotra's predictor-corrector over a batch, each draw with its own step lengths and its own end."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.kernels import runtime
from starnet.solvers.conic.native.centring import centre
from starnet.solvers.conic.native.implicit import with_gradient
from starnet.solvers.conic.native.newton import Iterate, Newton, Program
from starnet.solvers.conic.native.start import cold_start, warm_start
from starnet.solvers.conic.step import Step, StepResult

# A draw that can make no more best still counts as converged within this multiple of the accuracy.
REDUCED_ACCURACY = 100.0
# Centring takes over from here, and goes on to whatever accuracy rounding allows.
ACCURACY_BEFORE_CENTRING = 1e-6
# Larger blocks overflow the cache in lanes, and are large enough for BLAS to do well.
LARGEST_COMPILED_BLOCK = 48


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
        program = Program.of(step)
        hint = step.hint if isinstance(step.hint, Iterate) and step.hint.multipliers.shape == step.bound.shape else None
        solver = replace(self, accuracy=max(self.accuracy, ACCURACY_BEFORE_CENTRING)) if self.differentiable else self
        solved, converged = solver._solve(program, hint)
        point, trusted = solved, torch.zeros_like(converged)
        if self.differentiable:
            with torch.no_grad():
                walk = centre(program, solved, self.accuracy)
            point, converged, trusted = walk.point.where(walk.centred, solved), converged | walk.centred, walk.centred
            if step.needs_gradient:
                point, trusted = with_gradient(program, point, walk.centred)
        objective, excess = -(program.cost * point.scalars).sum(-1), point.scalars[:, program.slacks :].sum(-1)
        return StepResult(point.blocks, objective, excess, converged, trusted, solved)

    @torch.no_grad()
    def _solve(self, program: Program, hint: Iterate | None) -> tuple[Iterate, Tensor]:
        """The final iterate, and [B] whether it converged."""
        if compiles(program.rows.vectors):
            from starnet.solvers.conic.native import compiled

            return compiled.solve(self, program, hint)
        cold = cold_start(program)
        best = self.iterate(program, cold if hint is None else warm_start(program, cold, hint))
        if hint is not None and len(again := (best.error > REDUCED_ACCURACY * self.accuracy).nonzero()[:, 0]):
            best = best.put(again, self.iterate(program[again], cold[again]))
        return best.point, best.error <= REDUCED_ACCURACY * self.accuracy

    def iterate(self, program: Program, point: Iterate) -> BestIterate:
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
        return BestIterate.concatenate([best for _, best in finished])[order]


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
    program, point = newton.program, newton.point
    predictor = newton.direction(newton.predictor_side())
    # The small cones alone tell well enough how far the predictor gets.
    predictor_step = torch.maximum(*newton.small_cone_inverse_steps(predictor[0])).clamp(min=1).reciprocal()
    centring = (1 - predictor_step) ** 2 + 0.02
    change, _ = newton.direction(newton.central_side(centring * gap / program.degree, predictor))
    primal, dual = newton.longest_steps(change, 1.0)
    fraction = 0.85 + 0.14 * primal.minimum(dual)
    return point.moved(change, fraction * primal, fraction * dual)
