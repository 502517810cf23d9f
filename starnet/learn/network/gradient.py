"""The network of checkpoint format 1, whose layers take gradient steps in θ. Its numbers must not change."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from starnet.core.batch import power
from starnet.learn.network.base import Architecture, Candidates, Network, TrainingOutputs
from starnet.solvers.starts.updates import FLOOR, Reception, Updates
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

FEATURES = 11
CONTROLS = 10
# Candidates tried for each one asked for, and the layers after which the worse half is dropped.
TRIED_PER_KEPT = 4
DRAFT_TRIED_PER_KEPT = 2
PRUNING_LAYERS = (3, 5)


@dataclass(frozen=True, eq=False)
class GradientState(Candidates):
    """Every field is [B, H, ...]. `score` is the network's own ranking."""

    velocity: Tensor
    reception: Reception
    last_decoded: Tensor
    priorities: Tensor
    hidden: Tensor
    score: Tensor


class Layer(nn.Module):
    """Reads each user's state, pools over its cluster, its side and everyone, and sets one update of w and θ."""

    def __init__(self, width: int, step: float) -> None:
        super().__init__()
        self.step = step
        self.read = nn.Linear(FEATURES + width, width)
        self.share = nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(2 * width, width)
        self.control = nn.Linear(width, CONTROLS)
        # Untrained, the layer is close to the heuristic's update.
        nn.init.zeros_(self.control.weight)
        nn.init.zeros_(self.control.bias)

    def forward(self, updates: Updates, pools: Tensor, state: GradientState) -> GradientState:
        reception = state.reception
        priorities = torch.lerp(state.priorities, updates.priorities(reception, state.last_decoded), 0.2)
        hidden, controls = self._predict(_features(updates, state, reception, priorities), state.hidden, pools)

        # Bounded factors keep every beam's power above 0, and so every gradient finite.
        weights = priorities * (3 * (controls[:5] / 3).tanh()).exp()
        step, momentum, score = controls[7:].mean(-1)
        powers = _powers(updates, state, reception, weights[2], controls[5], controls[6])
        gradient = updates.theta_gradient(reception, state.beams, weights[3], weights[4])
        move = (self.step * (1.5 * step.tanh()).exp())[..., None, None] * gradient
        theta = updates.surface.relax(state.theta + move + (momentum + 0.7).tanh()[..., None, None] * state.velocity)
        combined = updates.combined(theta)
        beams = updates.beams(combined, reception, weights[0], weights[1], powers)
        reception = updates.receive(combined, beams)
        score = score + _rough_rate(updates, reception).detach()
        return GradientState(
            beams, theta, theta - state.theta, reception, state.last_decoded, priorities, hidden, score
        )

    def _predict(self, features: Tensor, hidden: Tensor, pools: Tensor) -> tuple[Tensor, Tensor]:
        """Features [F, B, H, K] and the state [B, H, K, W] → the next state, and controls [10, B, H, K].

        Rows run over (draw, user, candidate), so pooling is one product. Sums of products stand in for concatenation.
        """
        draws, count, users, width = hidden.shape
        state = hidden.transpose(1, 2).reshape(-1, width)
        own = torch.addmm(self.read.bias, features.mT.flatten(1).T, self.read.weight[:, :FEATURES].T)
        own = own.addmm_(state, self.read.weight[:, FEATURES:].T).relu_()
        mixed = torch.addmm(self.mix.bias, own, self.mix.weight[:, :width].T)
        # Half of the shared channels are averaged over the cluster, a quarter over the side, a quarter over all.
        cuts = [width // 2, 3 * width // 4]
        shares, mixes = self.share.weight.tensor_split(cuts), self.mix.weight[:, width:].T.tensor_split(cuts)
        for pool, share, mix in zip(pools, shares, mixes, strict=True):
            pooled = pool @ (own @ share.T).view(draws, users, count * len(share))
            mixed = mixed.addmm_(pooled.view(len(own), len(share)), mix)
        state = state + mixed.relu_()
        controls = torch.addmm(self.control.bias[:, None], self.control.weight, state.T)
        controls = controls.view(-1, draws, users, count).mT.contiguous()
        return state.view(draws, users, count, width).transpose(1, 2), controls


def _rough_rate(updates: Updates, reception: Reception) -> Tensor:
    """[B, H]: about the sum rate, on which the network's ranking builds."""
    sinr = reception.sinr
    spare = (1 - (updates.demand / sinr) @ updates.member).clamp(min=0.1)
    return torch.log2(1 + (sinr[..., None] * updates.own).amax(2) * spare).sum(-1)


def _powers(
    updates: Updates, state: GradientState, reception: Reception, power_weights: Tensor, gate: Tensor, trim: Tensor
) -> Tensor:
    """[B, H, C]: between a share by weight, and the power at which a cluster would just meet its minimum rates."""
    average = updates.member / updates.member.sum(1, keepdim=True)
    weighted = power_weights @ updates.member
    load = ((updates.demand / reception.sinr) @ updates.member).clamp(0.3, 3)
    enough = power(state.beams).sum(-1) * load * (trim @ average).tanh().exp()
    return torch.lerp(weighted / weighted.sum(-1, keepdim=True), enough, (2 * gate @ average - 3).sigmoid()) + 1e-5


def _features(updates: Updates, state: GradientState, reception: Reception, priorities: Tensor) -> Tensor:
    sinr = reception.sinr
    required = updates.demand / sinr
    to_users = updates.member.mT
    scales = [
        sinr,
        reception.interference,
        required + 1e-3,
        (required @ updates.member) @ to_users + 1e-3,
        power(state.beams).sum(-1) @ to_users + FLOOR,
        priorities,
        updates.strength[:, None].expand_as(sinr),
    ]
    share = sinr / ((sinr @ updates.member) @ to_users)
    constants = [updates.problem.min_rate[:, None].expand_as(sinr), updates.weight.expand_as(sinr)]
    return torch.cat([torch.stack(scales).log() / 3, torch.stack([state.last_decoded, share, *constants])])


class GradientNetwork(Network):
    """Each candidate begins from one choice of last-decoded users. It is equivariant to users and to elements."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.layers = nn.ModuleList(
            Layer(self.architecture.width, 1.5 * 0.86**index) for index in range(self.architecture.layers)
        )

    def propose(self, problem: Problem, surface: Surface, count: int, seed: int, draft: bool) -> Point:
        tried, depth = (DRAFT_TRIED_PER_KEPT, self.architecture.draft_layers) if draft else (TRIED_PER_KEPT, None)
        state = self.trace(problem, surface, tried * count, seed, count, depth)[-1]
        return state.top(state.score, count).point

    def training_outputs(self, problem: Problem, surface: Surface, count: int, seed: int) -> TrainingOutputs:
        trace = self.trace(problem, surface, count, seed)
        stages = [trace[: self.architecture.draft_layers][-1].point, trace[-1].point]
        return TrainingOutputs(stages, torch.stack([state.score for state in trace]), ranked=-1)

    def trace(
        self,
        problem: Problem,
        surface: Surface,
        count: int,
        seed: int,
        prune_to: int | None = None,
        depth: int | None = None,
    ) -> list[GradientState]:
        """The candidates after every layer or, with `prune_to`, only those left after the last."""
        updates = Updates(problem, surface)
        groups = torch.stack([problem.mates, problem.side[:, :, None] == problem.side[:, None, :]]).to(updates.member)
        groups = torch.cat([groups, torch.ones_like(groups[:1])])
        pools = groups / groups.sum(-1, keepdim=True)
        last_decoded = updates.last_decoded(count)
        point = updates.initial(last_decoded, seed)
        hidden = last_decoded.new_zeros(*last_decoded.shape, self.architecture.width)
        hidden[..., 0] = math.log(problem.elements) - 3
        hidden[..., 1] = math.log(problem.antennas / problem.clusters)
        hidden[..., 2] = math.log(problem.users) - 2
        velocity = torch.zeros_like(point.theta)
        beams, reception = updates.first_update(point, last_decoded + 0.01)
        state = GradientState(
            beams, point.theta, velocity, reception, last_decoded, last_decoded + 0.01, hidden, last_decoded[..., 0]
        )
        trace = []
        for index, layer in enumerate(self.layers[:depth]):
            state = layer(updates, pools, state)
            if prune_to is None:
                trace.append(state)
            elif index in PRUNING_LAYERS and state.count > prune_to:
                state = state.top(state.score, max(state.count // 2, prune_to))
        return trace or [state]
