"""The training loss. It needs no labels: it is the objective itself, less a penalty on missed minimum rates."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from starnet.core.precision import full_precision
from starnet.learn.designs import as_posed, completed, needs_completing
from starnet.learn.network import Network
from starnet.solvers.paper.unrolled import Unrolled
from starnet.system.objectives import SumRate
from starnet.system.physics.allocation import allocate
from starnet.system.physics.problem import Point
from starnet.training.data import TrainingBatch

OVERLOAD_SMOOTHING = 0.02
# Added to a draw's best reward, in bit/s/Hz, to give the level against which its gains count.
LEAST_LEVEL = 2.0
# This share of the loss goes to the best candidates, which are told apart with this sharpness.
BEST_SHARE, SHARPNESS = 0.6, 60.0
RANKING_WEIGHT = 0.01


def rewards(batch: TrainingBatch, points: Point, unrolled: Unrolled | None = None, penalty: float = 4.0) -> Tensor:
    """[B, H] for points [B, H, ...], after the unrolled rounds if there are any.

    A reward is  sum rate − p τ Σ_c softplus(log L_c / τ),  where cluster c needs the fraction L_c of its power for its
    minimum rates (Lemma 2). p is the penalty and τ its smoothing. For another objective it is what `fast` maximises.
    """
    problem, points = batch.problem, points.double_precision()
    if needs_completing(batch.surface, objective := batch.formulation.objective):
        designs = completed(problem, batch.surface, objective, points)
        if not isinstance(objective, SumRate):
            return designs.value
        points = designs.points
    if unrolled is None:
        allocation = allocate(problem.with_start_axis(), points)
    else:
        flat = points.map(lambda value: value.flatten(0, 1))
        allocation = unrolled(problem.repeat(points.beams.shape[1]), flat, batch.surface)[1]
    log_load = (allocation.load + 1e-6).log() / OVERLOAD_SMOOTHING
    excess = OVERLOAD_SMOOTHING * softplus(log_load).sum(-1)
    return (allocation.sum_rate - penalty * excess).view(len(problem), -1)


@full_precision()
def training_loss(
    network: Network,
    batch: TrainingBatch,
    count: int,
    seed: int,
    unrolled: Unrolled | None = None,
    penalty: float = 4.0,
) -> Tensor:
    """Minus the candidates' weighted rewards, averaged over stages, plus a cross-entropy that trains the ranking."""
    objective = batch.formulation.objective
    posed = as_posed(batch.problem, batch.surface, objective)
    outputs = network.training_outputs(network.in_own_precision(posed), batch.surface, count, seed)
    losses, soft_best = [], []
    for stage in outputs.stages:
        reward = rewards(batch, stage, unrolled if stage is outputs.stages[-1] else None, penalty)
        # Gains count relative to each draw's own level, so that weak scenarios matter as much as strong ones.
        best = reward.detach().amax(-1, keepdim=True)
        reward = reward / (objective.doubling_gain(best) + LEAST_LEVEL)
        soft_best.append((SHARPNESS * reward.detach()).softmax(-1))
        weights = BEST_SHARE * soft_best[-1] + (1 - BEST_SHARE) / reward.shape[1]
        losses.append(-(weights * reward).sum(-1).mean())
    loss = torch.stack(losses).mean()
    if outputs.scores is None:
        return loss
    return loss - RANKING_WEIGHT * (soft_best[outputs.ranked] * outputs.scores.log_softmax(-1)).sum(-1).mean()
