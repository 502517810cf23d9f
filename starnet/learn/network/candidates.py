"""Cheap first designs for many choices of the last-decoded users. The best few go on to the first layer."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from starnet.core.batch import normalise, power
from starnet.learn.network.base import Candidates
from starnet.solvers.starts.updates import Updates
from starnet.system.physics.random_streams import gaussian

ROUNDS = 3
# The noise, in log strength, that makes the candidates differ in which clusters they serve.
SELECTION_NOISE = 0.3


@dataclass(frozen=True, eq=False)
class FirstCandidates(Candidates):
    """Both [B, H, K]. last_decoded: 1 for one user of each cluster. served: 1 in the clusters that get a stream."""

    last_decoded: Tensor
    served: Tensor


class CandidateSearch(nn.Module):
    """Power iterations on log det(I + Σ_k q_k h_kᴴ h_k), with q mostly on the served clusters' last-decoded users.

    That capacity needs no beams and so has no nulls to keep: it is well conditioned even in line of sight.
    The parameters' names are stored: `inertia` is how much of θ an iteration keeps, and `followers` sets the q of
    the other users.
    """

    def __init__(self) -> None:
        super().__init__()
        self.inertia = nn.Parameter(torch.zeros(ROUNDS))
        self.followers = nn.Parameter(torch.zeros(2, ROUNDS + 1, 1, 1, 1))

    def forward(self, updates: Updates, tried: int, count: int, seed: int) -> FirstCandidates:
        """The best `count` of `tried` candidates."""
        problem = updates.problem
        last_decoded = updates.last_decoded(tried)
        served = served_clusters(updates, last_decoded, seed)
        streams = last_decoded * served
        theta = updates.initial(streams, seed).theta
        streams = streams / streams.sum(-1, keepdim=True)
        # Users who need only their minimum rate count a little, or a whole side could be left without energy.
        level, per_weakness = 3 * self.followers
        weakness = (300 / updates.strength[:, None]).log().clamp(-4, 4) / 2
        boost = (level - 2.5 + (per_weakness + 0.5) * weakness).clamp(max=2).exp()
        shares = streams + boost * updates.demand.clamp(max=0.3)
        for share, inertia in zip(shares, 3 * self.inertia, strict=False):
            filters = _filters(updates, updates.combined(theta), share)
            gradient = ((filters * share[..., None]).flatten(2) @ updates.cascade).conj().unflatten(2, (2, -1))
            theta = updates.surface.relax(normalise(gradient, (2, 3)) * math.sqrt(problem.elements) + inertia * theta)
        combined = updates.combined(theta)
        filters = _filters(updates, combined, shares[-1])
        # A user's rate is minus the log of its mean squared error.
        one_minus_mse = ((filters * combined).sum(-1).real * shares[-1]).clamp(max=1 - 1e-6)
        score = -(torch.log1p(-one_minus_mse) * last_decoded * updates.weight).sum(-1)
        # Until the best are chosen, every user has a beam: its filter. A cluster then takes its last user's.
        best = FirstCandidates(filters, theta, last_decoded, served).top(score, count)
        beams = normalise((best.last_decoded[..., None] * updates.own).mT.to(filters.dtype) @ best.beams, -1)
        return FirstCandidates(beams / math.sqrt(problem.clusters), best.theta, best.last_decoded, best.served)


def served_clusters(updates: Updates, last_decoded: Tensor, seed: int) -> Tensor:
    """[B, H, K]: N antennas carry at most N streams, which go to the clusters with about the strongest last users."""
    problem, count = updates.problem, last_decoded.shape[1]
    if problem.clusters <= problem.antennas:
        return torch.ones_like(last_decoded)
    log_strength = ((last_decoded * updates.strength[:, None] * (updates.weight + 1e-3) ** 4) @ updates.member).log()
    ranked, order = log_strength.sort(-1)
    noise = SELECTION_NOISE * gaussian(seed + 1, (count, problem.clusters), problem).real
    noise[0] = 0
    chosen = order.gather(-1, (ranked + noise).topk(problem.antennas).indices)
    return torch.zeros_like(log_strength).scatter(-1, chosen, 1.0) @ updates.member.mT


def _filters(updates: Updates, combined: Tensor, shares: Tensor) -> Tensor:
    """[B, H, K, N]: each user's MMSE filter in the dual uplink, with powers `shares` [B, H, K]."""
    return updates.filters(combined, shares, 1 + 1e-6 * (power(combined).sum(-1) * shares).sum(-1, keepdim=True))
