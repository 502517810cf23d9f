"""The shipped network's branch for draws whose link to the surface is nearly of rank one.

Such a link has one strong mode v. It can carry one stream, so the best designs give it to one *leading* cluster. The
surface cancels it at all other users, whom the weak modes serve. The branch begins from designs of that form, and
measures its steps in the beams so that they are short along v and long across it.
"""

import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import torch
from torch import Tensor, nn

from starnet.core.batch import normalise, power
from starnet.learn.network.base import Architecture, TrainingOutputs
from starnet.learn.network.candidates import FirstCandidates, served_clusters
from starnet.learn.network.layer import LayerUpdates
from starnet.learn.network.newton import BIAS_SCALE, NewtonNetwork, Pruning
from starnet.learn.network.state import Controls, LayerState
from starnet.solvers.starts.updates import FLOOR, Updates
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

Run = TypeVar("Run", bound=Callable[..., object])

# A draw takes the branch if its weak modes hold a share of the gain in this range: from single precision's rounding
# to a Rician factor of about 16 dB. The minimum rates may need at most about this share of the power through them.
WEAK_SHARE, MOST_REQUIRED = (2e-6, 0.02), 0.4
ROUNDS, PROJECTIONS = 5, 3
# Relative to a user's own gain, this keeps the projection finite where users are too alike, or too many, to cancel.
RIDGE = 1e-3


@torch.no_grad()
def strong_mode(problem: Problem) -> tuple[Tensor, Tensor]:
    """v [B, N], the leading eigenvector of Σ_k E[h_kᴴ h_k] over random phases, and the share [B] of the other modes."""
    gram = problem.incoming.mH @ (problem.incoming * power(problem.outgoing).sum(1)[..., None])
    if problem.direct is not None:
        gram = gram + problem.direct.mH @ problem.direct
    diagonal = gram.diagonal(dim1=1, dim2=2).real
    gram = gram / diagonal.sum(-1)[:, None, None].clamp(min=1e-30)
    # Where one mode dominates, one power iteration from the strongest column finds it. Elsewhere v is not used.
    mode = normalise(gram @ gram.take_along_dim(diagonal.argmax(-1)[:, None, None], 2), 1)
    return mode[..., 0], 1 - (mode.mH @ gram @ mode).real.flatten()


class RankOneUpdates(LayerUpdates):
    """mode: [B, N], v. onto, off: [B, N, N], the projections along v and across it."""

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem, surface)
        self.mode = strong_mode(problem)[0]
        self.onto = self.mode[:, :, None] * self.mode.conj()[:, None]
        self.off = torch.eye(problem.antennas, device=problem.device) - self.onto


class LeaderSearch(nn.Module):
    """Power iterations on θ, for each choice of the leading cluster, within the θ that cancel v at the other users.

    The parameters correct, on a log scale and for each round: the weight of the leading cluster, that of its users
    who are not decoded last, how far the weakest of the other users are favoured, and how much of θ is kept.
    """

    def __init__(self) -> None:
        super().__init__()
        self.rounds = nn.Parameter(torch.zeros(ROUNDS, 4))
        self.leader_power = nn.Parameter(torch.zeros(()))

    def forward(self, updates: RankOneUpdates, tried: int, count: int, seed: int) -> FirstCandidates:
        """The best `count` of `tried` candidates."""
        problem, mode = updates.problem, updates.mode
        last_decoded = updates.last_decoded(1).expand(-1, tried, -1)
        strength = (last_decoded[:, :1] * updates.strength[:, None] * (updates.weight + 1e-3) ** 4) @ updates.member
        turns = torch.arange(tried, device=problem.device) % problem.clusters
        leader = strength[:, 0].argsort(-1, descending=True)[:, turns]
        leads = problem.cluster[:, None] == leader[..., None]
        cancelled = functools.partial(_cancelled, *_projection(updates, mode, ~leads))

        def channels(theta: Tensor) -> Tensor:
            """The leading cluster's channels along v, and the others' across it."""
            combined = updates.combined(theta)
            along = (combined.flatten(1, 2) @ updates.onto).view_as(combined)
            return torch.where(leads[..., None], along, combined - along)

        theta = updates.surface.relax(cancelled(updates.initial(last_decoded * leads + 1e-3, seed).theta))
        combined = channels(theta)
        beams = (last_decoded[..., None] * updates.own).mT.to(combined.dtype) @ combined.conj()
        for lead, followers, fairness, inertia in (BIAS_SCALE * self.rounds).exp():
            gain = power(combined).sum(-1) + FLOOR
            weakness = (-0.5 * fairness * gain.log()).masked_fill(leads, -1e4).softmax(-1)
            weights = torch.where(leads, lead * (last_decoded + 0.3 * followers * (1 - last_decoded)), 2 * weakness)
            weights = updates.own * (weights / gain)[..., None]
            beams = normalise((combined @ normalise(beams, -1).mT * weights).mT @ combined.conj(), -1)
            gradient = cancelled(updates.back_to_theta(combined @ beams.mT * weights, beams))
            theta = normalise(gradient, (2, 3)) * math.sqrt(problem.elements) + 0.5 * inertia * theta
            theta = updates.surface.relax(theta)
            for _ in range(PROJECTIONS):
                theta = updates.surface.relax(cancelled(theta))
            combined = channels(theta)

        signal = updates.receive(combined, beams).signal
        rate = (torch.log1p(signal / problem.clusters) * last_decoded * updates.weight).sum(-1)
        score = rate - 2 * ((updates.demand / signal * ~leads).sum(-1) + 0.3).log()
        powers = torch.where(leads, 0.35 * (BIAS_SCALE * self.leader_power).exp(), 1) * last_decoded @ updates.member
        beams = normalise(beams * powers.sqrt()[..., None], (2, 3))
        served = served_clusters(updates, last_decoded, seed).masked_fill(leads, 1)
        return FirstCandidates(beams, theta, last_decoded, served).top(score, count)


def _projection(updates: Updates, mode: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """R [B, K, 2 M], with which user k receives R_k θ of the strong mode, and (R Rᴴ + ridge)⁻¹ among the `others`."""
    rows = torch.einsum("bknm,bn->bkm", updates.cascade.unflatten(1, (updates.problem.users, -1)), mode)
    among = others[..., None] & others[..., None, :]
    gram = (rows @ rows.mH)[:, None] * among + torch.diag_embed(RIDGE * power(rows).sum(-1) + FLOOR)[:, None]
    return rows, torch.linalg.inv_ex(gram).inverse * among


def _cancelled(rows: Tensor, inverse: Tensor, theta: Tensor) -> Tensor:
    """θ − Rᴴ (R Rᴴ + ridge)⁻¹ R θ."""
    amounts = (inverse * (theta.flatten(2) @ rows.mT)[:, :, None]).sum(-1)
    return theta - (amounts @ rows.conj()).view_as(theta)


class RankOneNetwork(NewtonNetwork):
    """`metric` corrects each layer's step, on a log scale: its length along v and across v, and its damping."""

    draft, full, updates = Pruning(tried=6, kept=(2,)), Pruning(tried=6, kept=(4, 3, 3, 2, 2)), RankOneUpdates

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.scouting = LeaderSearch()
        self.metric = nn.Parameter(torch.zeros(architecture.layers, 3))

    def _update(self, updates: LayerUpdates, state: LayerState, controls: Controls, index: int) -> LayerState:
        """Even the first layer takes a Gauss-Newton step, since a gradient step would undo the cancellation."""
        assert isinstance(updates, RankOneUpdates)
        along, across, damping = (BIAS_SCALE * self.metric[index]).exp()
        metric = 0.2 * along * updates.onto + across * updates.off
        return updates.newton_update(state, controls, 0.5 * damping * 1.15 ** min(index, 8), metric)


class BranchedNetwork(NewtonNetwork):
    """The network of checkpoint format 3. Each draw goes through either the main layers or the branch."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.branch = RankOneNetwork(architecture)

    @classmethod
    def grown_from(cls, main: NewtonNetwork) -> Self:
        """With the main layers' weights, and a new branch that begins as a copy of them."""
        network = cls(main.architecture).float()
        weights = {name: value for name, value in main.state_dict().items() if not name.startswith("branch.")}
        for part in (network, network.branch):
            part.load_state_dict(weights, strict=False)
        return network

    def propose(self, problem: Problem, surface: Surface, count: int, seed: int, draft: bool) -> Point:
        parts, order = _split(problem, super().propose, self.branch.propose)
        points = [propose(part, surface, count, seed, draft) for propose, part in parts]
        return points[0] if order is None else Point.concatenate(points)[order]

    def training_outputs(self, problem: Problem, surface: Surface, count: int, seed: int) -> TrainingOutputs:
        parts, order = _split(problem, super().training_outputs, self.branch.training_outputs)
        outputs = [run(part, surface, count, seed) for run, part in parts]
        if order is None:
            return outputs[0]
        stages = [Point.concatenate(both)[order] for both in zip(*(each.stages for each in outputs), strict=True)]
        return TrainingOutputs(stages, torch.cat([each.scores for each in outputs], 1)[:, order])  # type: ignore[misc]


@torch.no_grad()
def takes_branch(problem: Problem) -> Tensor:
    """[B]: one mode dominates, and yet the others are strong enough to carry the minimum rates."""
    share = strong_mode(problem)[1]
    branches = (share > WEAK_SHARE[0]) & (share < WEAK_SHARE[1]) & (problem.clusters > 1)
    if not branches.any():
        return branches
    updates = Updates(problem, Surface())
    return branches & ((updates.demand[:, 0] / updates.strength).sum(-1) < MOST_REQUIRED * share)


def _split(problem: Problem, main: Run, branch: Run) -> tuple[list[tuple[Run, Problem]], Tensor | None]:
    """Who runs which draws and, if both run some, the index that puts their joined results back in order."""
    branches = takes_branch(problem)
    if (count := int(branches.sum())) in (0, len(problem)):
        return [(branch if count else main, problem)], None
    order = branches.argsort(stable=True)
    return [(main, problem[order[:-count]]), (branch, problem[order[-count:]])], order.argsort()
