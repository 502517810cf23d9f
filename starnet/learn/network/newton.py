"""The shipped network: tried, a gradient layer, and then Gauss-Newton layers, with ever fewer heads."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from starnet.learn.network.base import Architecture, Network, TrainingOutputs
from starnet.learn.network.candidates import CandidateSearch
from starnet.learn.network.layer import FEATURES, Controls, LayerState, LayerUpdates
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


@dataclass(frozen=True)
class Pruning:
    """For one design: the tried, and the heads that enter each of the first layers; after those, one.

    Each further design adds a head. These numbers trade time for rate, and required no retraining.
    """

    tried: int
    heads: tuple[int, ...]


DRAFT = Pruning(tried=6, heads=(2, 2))
FULL = Pruning(tried=12, heads=(5, 4, 2, 2, 2))
TRIED_PER_KEPT = 2
# Untrained outputs. Adam moves a weight about one learning rate each step, so the biases are stored scaled down.
UNTRAINED_OUTPUTS = {"just_enough": -1.5, "keep_beam": -0.5, "order_step": -1.0}
BIAS_SCALE = 4.0
# Times the median norm.
OUTLIER = 5.0


class NewtonNetwork(Network):
    """Equivariant to users and to elements. The layers share what reads the users, and each has its own controls."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        layers, width, outputs = architecture.layers, architecture.width, len(Controls._fields)
        self.scouting = CandidateSearch()
        self.read = nn.Linear(FEATURES, width, bias=False)
        self.mix = nn.Linear(2 * width, width)
        self.depth = nn.Parameter(torch.zeros(layers, width, 1))
        self.shared_control = nn.Parameter(torch.zeros(outputs, width))
        self.control = nn.Parameter(torch.zeros(layers, outputs, width))
        untrained = torch.tensor([UNTRAINED_OUTPUTS.get(name, 0.0) for name in Controls._fields]) / BIAS_SCALE
        self.control_bias = nn.Parameter(untrained[:, None].repeat(layers, 1, 1))
        self.ranking = nn.Parameter(torch.zeros(layers, 2))

    def propose(self, problem: Problem, surface: Surface, count: int, seed: int, draft: bool) -> Point:
        pruning, updates, more = DRAFT if draft else FULL, LayerUpdates(problem, surface), count - 1
        depth = min(self.architecture.layers, self.architecture.draft_layers) if draft else self.architecture.layers
        heads = self._set_out(updates, pruning.tried + TRIED_PER_KEPT * more, pruning.heads[0] + more, seed)
        for index in range(depth):
            heads = self._layer(updates, heads, index)
            going_on = more + (pruning.heads[index + 1] if index + 1 < min(len(pruning.heads), depth) else 1)
            if going_on < heads.count or (count > 1 and index + 1 == depth):
                heads = heads.top(self._score(updates, heads, index), going_on)
        return heads.point

    def training_outputs(self, problem: Problem, surface: Surface, heads: int, seed: int) -> TrainingOutputs:
        """All heads run to the draft, and the better half goes on. No gradient flows back past the draft."""
        updates, layers = LayerUpdates(problem, surface), self.architecture.layers
        drafted = min(self.architecture.draft_layers, layers)
        running = self._set_out(updates, TRIED_PER_KEPT * heads, heads, seed)
        scores = []
        for index in range(drafted):
            running = self._layer(updates, running, index, training=True)
            scores.append(self._score(updates, running, index))
        stages = [running.point]
        running = running.top(scores[-1], max(heads // 2, 1)).map(Tensor.detach)
        for index in range(drafted, layers):
            running = self._layer(updates, running, index, training=True)
            if index + 1 in (drafted + 2, layers):
                stages.append(running.point)
        return TrainingOutputs(stages, torch.stack(scores))

    def _set_out(self, updates: LayerUpdates, tried: int, count: int, seed: int) -> LayerState:
        return updates.first_state(self.scouting(updates, tried, count, seed), self.architecture.width)

    def _layer(self, updates: LayerUpdates, heads: LayerState, index: int, training: bool = False) -> LayerState:
        heads, features = updates.appraise(heads, pace=0.3 if index < 2 else 0.5)
        # Gradients through what the network reads add more noise than they carry signal.
        hidden, outputs = self._predict(updates, features.detach() if training else features, heads.hidden, index)
        if training and outputs.requires_grad:
            outputs.register_hook(_without_outliers)
        heads, controls = replace(heads, hidden=hidden), updates.controls(outputs, heads.priorities)
        if index == 0:
            return updates.gradient_update(heads, controls)
        # Steps shorten as the design settles.
        return updates.newton_update(heads, controls, damping=0.3 * 1.15 ** min(index, 8))

    def _predict(self, updates: LayerUpdates, features: Tensor, hidden: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Features [F, B, H, K] and the state [B, H, K, W] → the next state, and outputs [17, B, H, K]."""
        shape, width = features.shape[1:], self.architecture.width
        state = torch.add(self.depth[index], hidden.movedim(-1, 0).flatten(1), alpha=0.5)
        own = state.addmm_(self.read.weight, features.flatten(1)).relu_()
        # Half of the channels are averaged over the cluster, an eighth over the side, and the rest over all users.
        by_cluster, by_side, by_all = own.unflatten(1, shape).tensor_split([width // 2, 5 * width // 8])
        pooled = [
            torch.einsum("wbhk,bkj->wbhj", by_cluster, updates.over_cluster),
            torch.einsum("wbhk,bkj->wbhj", by_side, updates.over_side),
            by_all.mean(-1, keepdim=True).expand_as(by_all),
        ]
        both = torch.cat([own.unflatten(1, shape), *pooled]).flatten(1)
        state = torch.addmm(self.mix.bias[:, None], self.mix.weight, both).tanh_()
        control = self.shared_control + self.control[index]
        outputs = torch.addmm(self.control_bias[index], control, state, beta=BIAS_SCALE)
        return state.unflatten(1, shape).movedim(0, -1), outputs.unflatten(1, shape)

    def _score(self, updates: LayerUpdates, heads: LayerState, index: int) -> Tensor:
        """[B, H]: the network's ranking of its heads after a layer."""
        rate, overload = updates.rough_rate(heads)
        rate_weight, overload_weight = (BIAS_SCALE * self.ranking[index]).exp()
        return rate_weight * rate.detach() - overload_weight * overload.detach() + heads.score_offset


def _without_outliers(gradient: Tensor) -> Tensor:
    """Clip each head's gradient [17, B, H, K]: a few chaotic ones would otherwise decide the whole step."""
    gradient = gradient.nan_to_num(0, 0, 0)
    norm = gradient.square().sum((0, 3), keepdim=True).sqrt()
    return gradient * (OUTLIER * norm.median() / (norm + 1e-30)).clamp(max=1)
