"""The reference back end: the step as a DPP problem in a CvxpyLayer."""

import contextlib
import functools
import io
import signal
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import cvxpy
import diffcp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from starnet.core.clock import one_time_work
from starnet.core.precision import keeping_gradient_mode
from starnet.solvers.conic.step import PENALTY, Step, StepResult


@dataclass(frozen=True)
class LayerBackend:
    """Solves steps on the CPU, one draw after another. The solver is always named: not every one handles PSD cones.

    Clarabel's values are right, but its gradients through these blocks are not, so it refuses to give any.
    """

    accuracy: float = 1e-6
    solver: Literal["SCS", "Clarabel"] = "SCS"
    # For SCS; this is its own default.
    max_iterations: ClassVar[int] = 100_000

    # Ctrl-C inside the layer could otherwise leave gradients switched off for the rest of a notebook's session.
    @keeping_gradient_mode()
    def __call__(self, step: Step) -> StepResult:
        device = step.coef.device
        step = step.to("cpu")
        # Small groups keep it cheap to find out whose gradient is in doubt.
        size = torch.get_num_threads() if step.needs_gradient else len(step)
        groups = [self._solve_group(step[first : first + size]) for first in range(0, len(step), size)]
        return StepResult.concatenate(groups).to(device)

    def _solve_group(self, step: Step) -> StepResult:
        """diffcp's errors and warnings name no draw, so after one each draw is solved alone."""
        try:
            result = self._solve(step)
        except diffcp.SolverError:
            result = StepResult.failure(step)
        else:
            if not step.needs_gradient or bool(result.trusted.all()):
                return result
        if len(step) == 1:
            return result
        return StepResult.concatenate([self._solve_group(step[draw]) for draw in range(len(step))])

    def _solve(self, step: Step) -> StepResult:
        _, blocks, size, count = step.vectors.shape
        varying = 2 * step.links + step.soft
        parameters = [*_embedded_rows(step, varying).unbind(1), step.coef[:, varying:, :, count:].flatten(2)]
        parameters += [step.bound, step.reward]
        if not all(parameter.isfinite().all() for parameter in parameters):
            raise diffcp.SolverError("the step's data is not finite")
        layer = _layer(blocks, size, step.links, step.soft, step.hard, step.bound.shape[1])
        (*embedded, slack, excess), accurate = _call(layer, parameters, self._arguments(step.needs_gradient))
        real = torch.stack(embedded, 1).nan_to_num(0, 0, 0)
        hermitian = torch.complex(
            real[..., :size, :size] + real[..., size:, size:], real[..., size:, :size] - real[..., :size, size:]
        )
        objective = (step.reward * slack[:, : step.links]).sum(-1) - PENALTY * excess.clamp(min=0).sum(-1)
        with torch.no_grad():
            residual = (step.rows(hermitian) - step.bound)[:, varying:]
            residual[:, : step.hard].clamp_(min=0)
            # Clarabel's status is dropped on the way here, and a failed solve can lie outside the cones.
            lowest = torch.linalg.eigvalsh(hermitian).amin((1, 2)).minimum(excess.amin(-1))
            error = residual.abs().amax(-1).maximum(-lowest)
            converged = objective.isfinite() & (error <= max(1e3 * self.accuracy, 1e-3))
        return StepResult(hermitian, objective, excess.sum(-1), converged, converged & accurate)

    def _arguments(self, differentiate: bool) -> dict[str, Any]:
        arguments: dict[str, Any] = {"solve_method": self.solver, "n_jobs_forward": torch.get_num_threads()}
        if self.solver == "Clarabel":
            if differentiate:
                raise ValueError("Clarabel gives wrong gradients on semidefinite blocks; differentiate with SCS")
            return arguments | dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), self.accuracy)
        arguments |= {"eps": self.accuracy, "max_iters": self.max_iterations}
        if differentiate:
            arguments |= {"n_jobs_backward": torch.get_num_threads(), "mode": "dense"}
        return arguments


def _call(layer: CvxpyLayer, parameters: list[Tensor], arguments: dict[str, Any]) -> tuple[list[Tensor], bool]:
    """The layer's variables, and whether its solver found them accurate."""
    while True:
        try:
            with (
                warnings.catch_warnings(record=True, action="always") as notices,
                contextlib.redirect_stdout(io.StringIO()),
            ):
                variables = list(layer(*parameters, solver_args=arguments))
            # Without this, the wrong gradient of an unfinished solve would come with no GradientWarning.
            return variables, not any("Inaccurate" in str(notice.message) for notice in notices)
        except diffcp.SolverError as error:
            if "interrupted" not in str(error):
                raise
        # SCS catches Ctrl-C itself, which would pass for a failed step. If Python's handler returns, solve again.
        signal.raise_signal(signal.SIGINT)


def _embedded_rows(step: Step, rows: int) -> Tensor:
    """The first rows' matrices A as real [[Re A, −Im A], [Im A, Re A]], flattened: [B, J, rows, 4n²]."""
    count = step.vectors.shape[-1]
    coef = step.coef[:, :rows].transpose(1, 2).to(step.vectors.dtype)
    vectors = step.vectors[:, :, None]
    dense = (vectors * coef[..., None, :count]) @ vectors.mH + torch.diag_embed(coef[..., count:])
    top, bottom = torch.cat([dense.real, -dense.imag], -1), torch.cat([dense.imag, dense.real], -1)
    return torch.cat([top, bottom], -2).flatten(-2)


@functools.lru_cache(maxsize=32)
@one_time_work()
def _layer(blocks: int, size: int, links: int, soft: int, hard: int, rows: int) -> CvxpyLayer:
    """One layer for each shape, held outside any module so that it enters no checkpoint.

    A free symmetric Y ⪰ 0 of size 2n stands for X = Y₁₁ + Y₂₂ + j (Y₂₁ − Y₁₂), which is all that embedded data sees.
    """
    varying = 2 * links + soft
    embedded = [cvxpy.Variable((2 * size, 2 * size), symmetric=True) for _ in range(blocks)]
    received, slack, excess = cvxpy.Variable(links), cvxpy.Variable(links + soft), cvxpy.Variable(links + soft)
    matrices = [cvxpy.Parameter((varying, 4 * size * size)) for _ in range(blocks)]
    diagonal_rows = cvxpy.Parameter((rows - varying, blocks * size))
    bound, reward = cvxpy.Parameter(rows), cvxpy.Parameter(links)

    value = sum(matrix @ cvxpy.vec(block, order="C") for matrix, block in zip(matrices, embedded, strict=True))
    diagonals = cvxpy.hstack([cvxpy.diag(block)[:size] + cvxpy.diag(block)[size:] for block in embedded])
    over = value[links:] + slack - excess - bound[links:varying]  # type: ignore[index]
    trace_over = diagonal_rows @ diagonals - bound[varying:]
    constraints = [block >> 0 for block in embedded]
    constraints += [received + value[:links] == bound[:links], slack >= 0, excess >= 0]  # type: ignore[index]
    constraints += [cvxpy.inv_pos(received) + over[:links] <= 0, trace_over <= 0 if hard else trace_over == 0]
    if soft:
        constraints.append(over[links:] == 0)
    problem = cvxpy.Problem(cvxpy.Maximize(reward @ slack[:links] - PENALTY * cvxpy.sum(excess)), constraints)
    parameters = [*matrices, diagonal_rows, bound, reward]
    return CvxpyLayer(problem, parameters, [*embedded, slack, excess], solver="DIFFCP")
