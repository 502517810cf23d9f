"""The shipped network: a search for candidates, a gradient layer, then Gauss-Newton layers on ever fewer."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from starnet.learn.network.base import Architecture, Network, TrainingOutputs
from starnet.learn.network.candidates import CandidateSearch
from starnet.learn.network.layer import LayerUpdates
from starnet.learn.network.multipliers import FEATURES, update_multipliers, user_features
from starnet.learn.network.state import Controls, LayerState
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


@dataclass(frozen=True)
class Pruning:
    """For one design: how many candidates are tried, and how many are kept for each of the first layers; later, one.

    Each further design that is asked for keeps one more. These numbers trade time for rate, and need no retraining.
    """

    tried: int
    kept: tuple[int, ...]


DRAFT = Pruning(tried=6, kept=(2, 2))
FULL = Pruning(tried=12, kept=(5, 4, 2, 2, 2))
TRIED_PER_KEPT = 2
# Adam moves a weight about one learning rate each step, so the biases are stored scaled down.
BIAS_SCALE = 4.0
UNTRAINED_OUTPUTS = {"just_enough": -1.5, "keep_beam": -0.5, "order_step": -1.0}
# A candidate's gradient is clipped at this multiple of the median norm.
OUTLIER = 5.0


class NewtonNetwork(Network):
    """Equivariant to users and to elements. The layers share one perceptron, but each has its own output weights.

    The attributes' names are the keys of stored weights. `read` and `mix` are the perceptron's two layers, `depth` is
    a bias that tells it which layer it is in, and `ranking` weighs rate against overload in a candidate's score.
    """

    draft, full, updates = DRAFT, FULL, LayerUpdates

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        layers, width, outputs = architecture.layers, architecture.width, len(Controls._fields)
        self.scouting: nn.Module = CandidateSearch()
        self.read = nn.Linear(FEATURES, width, bias=False)
        self.mix = nn.Linear(2 * width, width)
        self.depth = nn.Parameter(torch.zeros(layers, width, 1))
        self.shared_control = nn.Parameter(torch.zeros(outputs, width))
        self.control = nn.Parameter(torch.zeros(layers, outputs, width))
        untrained = torch.tensor([UNTRAINED_OUTPUTS.get(name, 0.0) for name in Controls._fields]) / BIAS_SCALE
        self.control_bias = nn.Parameter(untrained[:, None].repeat(layers, 1, 1))
        self.ranking = nn.Parameter(torch.zeros(layers, 2))

    def propose(self, problem: Problem, surface: Surface, count: int, seed: int, draft: bool) -> Point:
        pruning, updates, more = self.draft if draft else self.full, self.updates(problem, surface), count - 1
        depth = min(self.architecture.layers, self.architecture.draft_layers) if draft else self.architecture.layers
        state = self._first_state(updates, pruning.tried + TRIED_PER_KEPT * more, pruning.kept[0] + more, seed)
        for index in range(depth):
            state = self._layer(updates, state, index)
            going_on = more + (pruning.kept[index + 1] if index + 1 < min(len(pruning.kept), depth) else 1)
            if going_on < state.count or (count > 1 and index + 1 == depth):
                state = state.top(self._score(updates, state, index), going_on)
        return state.point

    def training_outputs(self, problem: Problem, surface: Surface, count: int, seed: int) -> TrainingOutputs:
        """All candidates run to the draft, and the better half goes on. No gradient flows back past the draft."""
        updates, layers = self.updates(problem, surface), self.architecture.layers
        drafted = min(self.architecture.draft_layers, layers)
        state = self._first_state(updates, TRIED_PER_KEPT * count, count, seed)
        scores = []
        for index in range(drafted):
            state = self._layer(updates, state, index, training=True)
            scores.append(self._score(updates, state, index))
        stages = [state.point]
        state = state.top(scores[-1], max(count // 2, 1)).map(Tensor.detach)
        for index in range(drafted, layers):
            state = self._layer(updates, state, index, training=True)
            if index + 1 in (drafted + 2, layers):
                stages.append(state.point)
        return TrainingOutputs(stages, torch.stack(scores))

    def _first_state(self, updates: LayerUpdates, tried: int, count: int, seed: int) -> LayerState:
        return updates.first_state(self.scouting(updates, tried, count, seed), self.architecture.width)

    def _layer(self, updates: LayerUpdates, state: LayerState, index: int, training: bool = False) -> LayerState:
        state = update_multipliers(updates, state, pace=0.3 if index < 2 else 0.5)
        features = user_features(updates, state)
        # Gradients through what the network reads add more noise than they carry signal.
        hidden, outputs = self._predict(updates, features.detach() if training else features, state.hidden, index)
        if training and outputs.requires_grad:
            outputs.register_hook(_without_outliers)
        return self._update(updates, replace(state, hidden=hidden), updates.controls(outputs, state.priorities), index)

    def _update(self, updates: LayerUpdates, state: LayerState, controls: Controls, index: int) -> LayerState:
        if index == 0:
            return updates.gradient_update(state, controls)
        # Steps shorten as the design settles.
        return updates.newton_update(state, controls, damping=0.3 * 1.15 ** min(index, 8))

    def _predict(self, updates: LayerUpdates, features: Tensor, hidden: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Features [F, B, H, K] and the hidden state [B, H, K, W] → the next one, and outputs [17, B, H, K]."""
        shape, width = features.shape[1:], self.architecture.width
        state = torch.add(self.depth[index], hidden.movedim(-1, 0).flatten(1), alpha=0.5)
        own = state.addmm_(self.read.weight, features.flatten(1)).relu_()
        # Half of the hidden units are averaged over the cluster, an eighth over the side, and the rest over all users.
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

    def _score(self, updates: LayerUpdates, state: LayerState, index: int) -> Tensor:
        """[B, H]: the network's ranking of its candidates after a layer."""
        rate, overload = updates.rough_rate(state)
        rate_weight, overload_weight = (BIAS_SCALE * self.ranking[index]).exp()
        return rate_weight * rate.detach() - overload_weight * overload.detach() + state.score_offset


def _without_outliers(gradient: Tensor) -> Tensor:
    """Clip each candidate's gradient [17, B, H, K]: a few chaotic ones would otherwise decide the whole step."""
    gradient = gradient.nan_to_num(0, 0, 0)
    norm = gradient.square().sum((0, 3), keepdim=True).sqrt()
    return gradient * (OUTLIER * norm.median() / (norm + 1e-30)).clamp(max=1)
