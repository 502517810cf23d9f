"""Gradients of an optimum, by the envelope theorem.

The best value moves with the data as the Lagrangian f − Σ λ c does with the position held. The sets' maps carry the
gradient to a power budget or a radius, and a minimum's weights are its multipliers. Nothing is unrolled.
"""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from starnet.errors import GradientWarning
from starnet.modelling.instance import Instance
from starnet.modelling.lagrangian import Lagrangian, Population
from starnet.modelling.result import Result
from starnet.modelling.search import FINAL, converged

# A gradient's error is the root of the objective's, so the multipliers need more rounds than the design does.
TOLERANCE, TRUSTED, ROUNDS = 1e-9, 1e-4, 8


def envelope(instance: Instance, winner: Population) -> tuple[Tensor, Tensor]:
    """Zeros [B] with the gradient of each draw's optimum to the data of `instance`, and [B] where that is in doubt."""
    with torch.no_grad():
        winner, _ = converged(winner, TOLERANCE, ROUNDS)
        lagrangian = Lagrangian(winner, FINAL)
    scales, lagrangian.instance = lagrangian.scales, instance
    with torch.enable_grad():
        found = lagrangian.evaluate(lagrangian.position)
        value = scales.objective(found) - (lagrangian.multipliers * scales.constraints(found)).sum(-1)
        zeros = (value - value.detach()) / scales.of_objective.derivative(found.objective.detach())
        return zeros[:, 0], winner.error[:, 0] > TRUSTED


def with_gradient(result: Result, instance: Instance, winner: Population) -> tuple[Result, Tensor]:
    """The result with its objective attached to the data's graph, and [B] where the gradient is in doubt."""
    kept, doubtful = result.feasible.nonzero()[:, 0], ~result.feasible
    with torch.enable_grad():
        # Through this, all the data have a gradient of 0 even if no draw is feasible.
        data = (*instance.arrays.named.values(), *instance.fixed.named.values(), *instance.constants.values())
        tracked = [each for each in data if isinstance(each, Tensor) and each.requires_grad]
        objective = result.objective + sum(0 * each.real.sum().to(kept.device) for each in tracked)
        if len(kept):
            zeros, doubtful[kept] = envelope(instance[kept], winner[kept])
            objective = objective.index_add(0, kept, zeros)
    return replace(result, objective=objective), doubtful


def warn_of_doubt(result: Result, doubtful: Tensor) -> None:
    for draws, reason in (
        (~result.feasible, "they are infeasible, and so have been given a gradient of 0"),
        (doubtful & result.feasible, "their search had not converged; try effort='high'"),
    ):
        if draws.any():
            warnings.warn(GradientWarning(draws.nonzero()[:, 0].tolist(), reason), stacklevel=1)
