"""One layer: a small network reads every user's state, and sets the weights of a closed-form update."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from starnet.core.batch import normalise, power
from starnet.learn.network.base import Candidates
from starnet.learn.network.candidates import FirstCandidates
from starnet.learn.network.step import StepWeights, compiles, newton_step
from starnet.solvers.starts.updates import Reception, Updates
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

FEATURES = 18


class Controls(NamedTuple):
    """What the network decides. Outputs of zero give a sound update, from which training sets out."""

    # [B, H, K]: each user's priority times a factor, as its weight in the beams' update, the powers and the step.
    signal: Tensor
    interference: Tensor
    power_weight: Tensor
    gradient: Tensor
    curvature: Tensor
    leak: Tensor
    # [B, H, C], from 0 to 1.
    just_enough: Tensor
    trim: Tensor
    keep_power: Tensor
    keep_beam: Tensor
    beam_scale: Tensor
    multiplier_step: Tensor
    order_step: Tensor
    serving_step: Tensor
    # [B, H, 1], unbounded.
    step: Tensor
    momentum: Tensor
    score_offset: Tensor


FOR_USERS, FOR_CLUSTERS = Controls._fields.index("just_enough"), Controls._fields.index("step")


@dataclass(frozen=True, eq=False)
class LayerState(Candidates):
    """velocity: [B, H, 2, M], the last change of θ. combined: [B, H, K, N]. hidden: [B, H, K, W]. score_offset: [B, H].

    The rest is [B, H, K], where a cluster's value is repeated for its users:
    last_decoded: how far the user counts as the one who takes its cluster's spare power
    served: the logit of the cluster getting more than its minimum rates
    required: the user's term of Lemma 2's load
    multiplier: the multiplier of the cluster's load, and multiplier_step the exponent of its next update
    priorities: about the objective's gradient in log Γ, and expected that gradient as the last step foresaw it
    previous_sinr: Γ one layer ago
    """

    velocity: Tensor
    combined: Tensor
    reception: Reception
    hidden: Tensor
    score_offset: Tensor
    last_decoded: Tensor
    served: Tensor
    required: Tensor
    multiplier: Tensor
    multiplier_step: Tensor
    priorities: Tensor
    expected: Tensor
    previous_sinr: Tensor


class LayerUpdates(Updates):
    """The closed-form updates of one problem, and what all layers required to know of it."""

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem, surface)
        rate = problem.min_rate.clamp(max=10)
        self.mates = problem.mates.to(rate.dtype)
        same_side = self.on_side.mT @ self.on_side
        self.over_cluster, self.over_side = (group / group.sum(1, keepdim=True) for group in (self.mates, same_side))
        self.to_clusters = self.member / self.member.sum(1, keepdim=True)
        self.mates_rates = (self.mates * rate[:, None])[:, None]
        self.target = (torch.exp2(rate) - 1)[:, None]
        self.discount = torch.exp2(-self.mates_rates.sum(-1).clamp(max=30))
        sizes = rate.new_tensor([problem.elements / 20, problem.antennas / problem.clusters, problem.users / 9])
        sizes = sizes.log().clamp(-3, 3)[:, None, None].expand(-1, *rate.shape) / 2
        known = torch.stack([(self.strength / 100).log() / 5, rate.clamp(max=3), self.weight[:, 0]])
        self.constants = torch.cat([sizes, known])[:, :, None]

    def filters(self, combined: Tensor, multiplier: Tensor, noise: Tensor, mixes: Tensor | None = None) -> Tensor:
        if not compiles(combined):
            return super().filters(combined, multiplier, noise, mixes)
        from starnet.learn.network import compiled

        return compiled.filters(combined, multiplier, noise, mixes)

    def required(self, sinr: Tensor) -> Tensor:
        earlier = ((sinr[..., None] > sinr[..., None, :]) * self.mates_rates).sum(-1)
        return self.target * torch.exp2(earlier.clamp(max=30)) / sinr

    def first_state(self, tried: FirstCandidates, width: int) -> LayerState:
        priorities = tried.last_decoded * tried.served + 0.01
        combined = self.combined(tried.theta)
        reception = self.receive(combined, tried.beams)
        beams = self.beams(combined, reception, priorities, priorities, priorities @ self.member)
        reception, ones = self.receive(combined, beams), torch.ones_like(priorities)
        return LayerState(
            beams=beams,
            theta=tried.theta,
            velocity=torch.zeros_like(tried.theta),
            combined=combined,
            reception=reception,
            hidden=ones.new_zeros(width, *ones.shape).movedim(0, -1),
            score_offset=ones[..., 0],
            last_decoded=tried.last_decoded,
            served=6 * tried.served - 3.5,
            required=self.required(reception.sinr),
            multiplier=ones,
            multiplier_step=ones / 2,
            priorities=priorities,
            expected=priorities,
            previous_sinr=reception.sinr,
        )

    def appraise(self, state: LayerState, pace: float) -> tuple[LayerState, Tensor]:
        """Prices and priorities moved towards those of the Lagrangian, and the features [F, B, H, K].

        At a multiplier λ on its load, a cluster fills its leader up to the water level 1/λ, and a user's gradient is λ·required.
        The multiplier settles where the load and the leader's share add up to 1.
        """
        sinr, required, served = state.reception.sinr, state.required, state.served.sigmoid()
        load = required @ self.mates
        best = (state.last_decoded * sinr) @ self.mates * self.discount
        level = (best * self.weight / state.multiplier).clamp(max=1e6)
        # A smooth (1 − 1/level)₊.
        filled = served * self.weight * (1 - (1 + level) / (1 + level + level * level) + 0.003)
        multiplier = (
            state.multiplier * (load + filled / state.multiplier).clamp(0.4, 2.5) ** state.multiplier_step
        ).clamp(0.05, 20)
        gradient = state.last_decoded * filled + multiplier * required / (1 + 0.7 * required) + 1e-4
        priorities = torch.lerp(state.priorities, gradient, pace)
        powers = power(state.beams).sum(-1) @ self.member.mT
        scales = torch.stack([sinr, state.reception.interference, required, load, powers, priorities, multiplier])
        scales = (scales + 1e-3).log()
        signs = [3 * scales[3], (sinr / state.previous_sinr).log(), state.expected / priorities / 2]
        features = [scales / 3, torch.stack(signs).tanh(), torch.stack([state.last_decoded, served])]
        features.append(self.constants.expand(-1, -1, state.count, -1))
        return replace(state, multiplier=multiplier, priorities=priorities, previous_sinr=sinr), torch.cat(features)

    def controls(self, outputs: Tensor, priorities: Tensor) -> Controls:
        """From the network's outputs [17, B, H, K]. Bounds keep every beam alive, and so every gradient finite."""
        for_users, for_clusters, for_all = outputs.tensor_split([FOR_USERS, FOR_CLUSTERS])
        weights = priorities * (3 * (for_users / 3).tanh()).exp()
        gates = (2 * torch.einsum("fbhk,bkc->fbhc", for_clusters, self.to_clusters)).sigmoid()
        return Controls(*weights, *gates, *for_all.mean(-1, keepdim=True))

    def gradient_update(self, state: LayerState, controls: Controls) -> LayerState:
        """A cheap layer: a gradient step in θ, and then new beams."""
        gradient = self.theta_gradient(state.reception, state.beams, controls.gradient, controls.leak)
        theta = self.surface.relax(state.theta + (1.5 * controls.step.tanh()).exp()[..., None] * gradient)
        combined = self.combined(theta)
        powers = self._powers(controls, state.beams, state.required)
        beams = self.beams(combined, state.reception, controls.signal, controls.interference, powers)
        return self._moved(state, controls, Point(beams, theta), combined)

    def newton_update(self, state: LayerState, controls: Controls, damping: float) -> LayerState:
        """A Gauss-Newton step in θ and the beams, whose beams are then blended with those of a closed form."""
        model = StepWeights(
            gradient=controls.gradient,
            curvature=controls.curvature * (0.5 - 0.35 * state.last_decoded),
            leak_curvature=controls.leak / 2,
            damping=damping * (-2 * (controls.step / 2).tanh()).exp() * state.priorities.sum(-1, keepdim=True),
            beam_scale=(power(state.beams).sum(-1) + 1e-3).sqrt() * 2 * controls.beam_scale.square(),
            momentum=(controls.momentum + 0.5).tanh()[..., None] * state.velocity,
        )
        point, expected = newton_step(self, state.point, state.combined, state.reception, model)
        combined = self.combined(point.theta)
        reception = self.receive(combined, point.beams)
        powers = self._powers(controls, point.beams, self.required(reception.sinr))
        beams = self.beams(combined, reception, controls.signal, controls.interference, powers)
        beams = normalise(beams + controls.keep_beam[..., None] * (point.beams - beams), (2, 3))
        return self._moved(replace(state, expected=expected), controls, Point(beams, point.theta), combined)

    def rough_rate(self, state: LayerState) -> tuple[Tensor, Tensor]:
        """[B, H] each: about the sum rate above the minimum rates, and the log of the overload."""
        load = state.required @ self.member
        best = ((state.reception.sinr * self.discount)[..., None] * self.own).amax(2)
        rates = torch.log2(1 + best * (1 - load).clamp(min=0.1)) * (self.weight @ self.to_clusters)
        return rates.sum(-1), load.clamp(min=1).log().sum(-1)

    def _powers(self, controls: Controls, beams: Tensor, required: Tensor) -> Tensor:
        """[B, H, C]: a blend of the present powers, shares by power_weights, and what would just meet the minimum rates."""
        present, weighted = power(beams).sum(-1), controls.power_weight @ self.member
        enough = present * (required @ self.member).clamp(0.3, 3) * (2 * controls.trim - 1).exp()
        kept = torch.lerp(weighted / weighted.sum(-1, keepdim=True), present, controls.keep_power)
        return torch.lerp(kept, enough, controls.just_enough) + 1e-6

    def _moved(self, state: LayerState, controls: Controls, point: Point, combined: Tensor) -> LayerState:
        reception = self.receive(combined, point.beams)
        sinr = reception.sinr
        gates = torch.cat([controls.multiplier_step, controls.order_step, controls.serving_step], 1)
        multiplier_step, order_step, serving_step = (gates @ self.member.mT).chunk(3, 1)
        # The lead passes, as fast as the network allows, to whoever has the highest gain.
        power_weights = (sinr / (sinr @ self.mates)).square()
        return replace(
            state,
            beams=point.beams,
            theta=point.theta,
            velocity=point.theta - state.theta,
            combined=combined,
            reception=reception,
            score_offset=controls.score_offset[..., 0],
            last_decoded=torch.lerp(state.last_decoded, power_weights / (power_weights @ self.mates), order_step),
            served=state.served + 8 * (serving_step - 0.5),
            required=self.required(sinr),
            multiplier_step=multiplier_step,
        )
