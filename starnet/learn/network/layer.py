"""The second half of a layer: a closed-form update of the design, with the weights that the perceptron chose.

The numbers here were set by trial, and the shipped weights were trained with them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.core.batch import normalise, power
from starnet.kernels.launch import launch
from starnet.learn.network.candidates import FirstCandidates
from starnet.learn.network.state import FIRST_FOR_ALL, FIRST_FOR_CLUSTERS, Controls, LayerState
from starnet.learn.network.step import StepWeights, compiles, newton_step
from starnet.solvers.starts.updates import Updates
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


class LayerUpdates(Updates):
    """The closed-form updates of one problem, and what all layers need to know of it.

    mates: [B, K, K], 1 where two users share a cluster, so that `values @ mates` sums over each user's cluster
    over_cluster, over_side, to_clusters: [B, K, K] and [B, K, C], matrices that average over users
    min_sinr: [B, 1, K], 2^min_rate − 1
    discount: [B, 1, K], 2^−R for the sum R of the cluster's minimum rates
    constant_features: [6, B, 1, K], the system's sizes, and each user's channel strength, minimum rate and weight
    """

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem, surface)
        rate = problem.min_rate.clamp(max=10)
        self.mates = problem.mates.to(rate.dtype)
        same_side = self.on_side.mT @ self.on_side
        self.over_cluster, self.over_side = (group / group.sum(1, keepdim=True) for group in (self.mates, same_side))
        self.to_clusters = self.member / self.member.sum(1, keepdim=True)
        self.mates_rates = (self.mates * rate[:, None])[:, None]
        self.min_sinr = (torch.exp2(rate) - 1)[:, None]
        self.discount = torch.exp2(-self.mates_rates.sum(-1).clamp(max=30))
        sizes = rate.new_tensor([problem.elements / 20, problem.antennas / problem.clusters, problem.users / 9])
        sizes = sizes.log().clamp(-3, 3)[:, None, None].expand(-1, *rate.shape) / 2
        known = torch.stack([(self.strength / 100).log() / 5, rate.clamp(max=3), self.weight[:, 0]])
        self.constant_features = torch.cat([sizes, known])[:, :, None]

    def filters(self, combined: Tensor, multiplier: Tensor, noise: Tensor, mixes: Tensor | None = None) -> Tensor:
        if not compiles(combined):
            return super().filters(combined, multiplier, noise, mixes)
        (users, antennas), count = combined.shape[2:], 0 if mixes is None else mixes.shape[-1]
        sizes = {"K": users, "N": antennas, "X": count, "R": count or users}
        given = {"combined": combined, "multiplier": multiplier, "noise": noise, "mixes": mixes}
        flops = 8 * antennas**2 * (users + sizes["R"])
        return launch("network.filters.network_filters", 32, sizes, flops, candidates=given, out=None)["out"]["filters"]

    def required(self, sinr: Tensor) -> Tensor:
        """[B, H, K]: Lemma 2's terms (2^R_k − 1) Π_i 2^R_i / Γ_k, over the users i that are decoded before k."""
        earlier = ((sinr[..., None] > sinr[..., None, :]) * self.mates_rates).sum(-1)
        return self.min_sinr * torch.exp2(earlier.clamp(max=30)) / sinr

    def first_state(self, first: FirstCandidates, width: int) -> LayerState:
        """The candidates after one closed-form update of their beams, with λ = 1 and a hidden state of zeros."""
        priorities = first.last_decoded * first.served + 0.01
        combined = self.combined(first.theta)
        reception = self.receive(combined, first.beams)
        beams = self.beams(combined, reception, priorities, priorities, priorities @ self.member)
        reception, ones = self.receive(combined, beams), torch.ones_like(priorities)
        return LayerState(
            beams=beams,
            theta=first.theta,
            velocity=torch.zeros_like(first.theta),
            combined=combined,
            reception=reception,
            hidden=ones.new_zeros(width, *ones.shape).movedim(0, -1),
            score_offset=ones[..., 0],
            last_decoded=first.last_decoded,
            served=6 * first.served - 3.5,
            required=self.required(reception.sinr),
            multiplier=ones,
            multiplier_step=ones / 2,
            priorities=priorities,
            expected=priorities,
            previous_sinr=reception.sinr,
        )

    def controls(self, outputs: Tensor, priorities: Tensor) -> Controls:
        """From the perceptron's outputs [17, B, H, K]. Bounds keep each beam's power above 0, and gradients finite."""
        for_users, for_clusters, for_all = outputs.tensor_split([FIRST_FOR_CLUSTERS, FIRST_FOR_ALL])
        weights = priorities * (3 * (for_users / 3).tanh()).exp()
        gates = (2 * torch.einsum("fbhk,bkc->fbhc", for_clusters, self.to_clusters)).sigmoid()
        return Controls(*weights, *gates, *for_all.mean(-1, keepdim=True))

    def gradient_update(self, state: LayerState, controls: Controls) -> LayerState:
        """A cheap layer: a gradient step in θ, and then closed-form beams."""
        gradient = self.theta_gradient(state.reception, state.beams, controls.gradient, controls.leak)
        theta = self.surface.relax(state.theta + (1.5 * controls.step.tanh()).exp()[..., None] * gradient)
        combined = self.combined(theta)
        powers = self._powers(controls, state.beams, state.required)
        beams = self.beams(combined, state.reception, controls.signal, controls.interference, powers)
        return self._state_at(state, controls, Point(beams, theta), combined)

    def newton_update(
        self, state: LayerState, controls: Controls, damping: float | Tensor, beam_metric: Tensor | None = None
    ) -> LayerState:
        """A Gauss-Newton step in θ and the beams, whose beams are then blended with the closed-form ones."""
        weights = StepWeights(
            gradient=controls.gradient,
            curvature=controls.curvature * (0.5 - 0.35 * state.last_decoded),
            leak_curvature=controls.leak / 2,
            damping=damping * (-2 * (controls.step / 2).tanh()).exp() * state.priorities.sum(-1, keepdim=True),
            beam_scale=(power(state.beams).sum(-1) + 1e-3).sqrt() * 2 * controls.beam_scale.square(),
            momentum=(controls.momentum + 0.5).tanh()[..., None] * state.velocity,
            beam_metric=beam_metric,
        )
        point, expected = newton_step(self, state.point, state.combined, state.reception, weights)
        combined = self.combined(point.theta)
        reception = self.receive(combined, point.beams)
        powers = self._powers(controls, point.beams, self.required(reception.sinr))
        beams = self.beams(combined, reception, controls.signal, controls.interference, powers)
        beams = normalise(beams + controls.keep_beam[..., None] * (point.beams - beams), (2, 3))
        return self._state_at(replace(state, expected=expected), controls, Point(beams, point.theta), combined)

    def rough_rate(self, state: LayerState) -> tuple[Tensor, Tensor]:
        """[B, H] each: Σ_c w_c log2(1 + Γ_c 2^−R_c (1 − L_c)), the rate above the minimum rates, and Σ_c (log L_c)₊."""
        load = state.required @ self.member
        best = ((state.reception.sinr * self.discount)[..., None] * self.own).amax(2)
        rates = torch.log2(1 + best * (1 - load).clamp(min=0.1)) * (self.weight @ self.to_clusters)
        return rates.sum(-1), load.clamp(min=1).log().sum(-1)

    def _powers(self, controls: Controls, beams: Tensor, required: Tensor) -> Tensor:
        """[B, H, C]: a blend of the present powers, shares by weight, and what would just meet the minimum rates."""
        present, weighted = power(beams).sum(-1), controls.power_weight @ self.member
        enough = present * (required @ self.member).clamp(0.3, 3) * (2 * controls.trim - 1).exp()
        kept = torch.lerp(weighted / weighted.sum(-1, keepdim=True), present, controls.keep_power)
        return torch.lerp(kept, enough, controls.just_enough) + 1e-6

    def _state_at(self, state: LayerState, controls: Controls, point: Point, combined: Tensor) -> LayerState:
        """The state that the next layer gets, at this point and its channels `combined`."""
        reception = self.receive(combined, point.beams)
        sinr = reception.sinr
        gates = torch.cat([controls.multiplier_step, controls.order_step, controls.serving_step], 1)
        multiplier_step, order_step, serving_step = (gates @ self.member.mT).chunk(3, 1)
        # Lemma 1 decodes the user with the highest SINR last. Squared shares are a smooth form of that choice.
        strongest = (sinr / (sinr @ self.mates)).square()
        return replace(
            state,
            beams=point.beams,
            theta=point.theta,
            velocity=point.theta - state.theta,
            combined=combined,
            reception=reception,
            score_offset=controls.score_offset[..., 0],
            last_decoded=torch.lerp(state.last_decoded, strongest / (strongest @ self.mates), order_step),
            served=state.served + 8 * (serving_step - 0.5),
            required=self.required(sinr),
            multiplier_step=multiplier_step,
            previous_sinr=state.reception.sinr,
        )
