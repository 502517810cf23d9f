"""The step as researchers write it: a fresh complex CVXPY problem for each draw. It is the benchmark's baseline."""

import warnings

import cvxpy
import numpy as np
import torch

from starnet.solvers.conic.step import PENALTY, Step, StepResult


def plain_backend(step: Step) -> StepResult:
    return StepResult.concatenate([_solve(step[draw].to("cpu")) for draw in range(len(step))]).to(step.coef.device)


def _solve(step: Step) -> StepResult:
    vectors, coef, bound, reward = (
        each[0].numpy(force=True) for each in (step.vectors, step.coef, step.bound, step.reward)
    )
    count, size, terms = vectors.shape
    links, varying = step.links, 2 * step.links + step.soft
    blocks = [cvxpy.Variable((size, size), hermitian=True) for _ in range(count)]
    slack, excess = (cvxpy.Variable(links + step.soft, nonneg=True) for _ in range(2))

    def row(index: int) -> cvxpy.Expression:
        total = cvxpy.Constant(0)
        for block, columns, weights in zip(blocks, vectors, coef[index], strict=True):
            if weights.any():
                matrix = (columns * weights[:terms]) @ columns.conj().T + np.diag(weights[terms:])
                total = total + cvxpy.real(cvxpy.trace(matrix @ block))
        return total

    constraints = [block >> 0 for block in blocks]
    for index in range(links + step.soft):
        inverse_signal = cvxpy.inv_pos(bound[index] - row(index)) if index < links else 0
        constraints.append(inverse_signal + row(links + index) + slack[index] - excess[index] <= bound[links + index])
    energy = sum(coef[varying:, j, terms:] @ cvxpy.real(cvxpy.diag(block)) for j, block in enumerate(blocks))
    constraints.append(energy <= bound[varying:] if step.hard else energy == bound[varying:])
    problem = cvxpy.Problem(cvxpy.Maximize(reward @ slack[:links] - PENALTY * cvxpy.sum(excess)), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver="CLARABEL", max_threads=torch.get_num_threads())
    except cvxpy.SolverError:
        return StepResult.failure(step)
    if slack.value is None:
        return StepResult.failure(step)
    values = (np.stack([block.value for block in blocks]), problem.value, excess.value.sum(), True)
    solved, objective, total, converged = (torch.as_tensor(np.asarray(value))[None] for value in values)
    return StepResult(solved, objective, total, converged, trusted=~converged)
