"""One layer: a small network reads every user's state, and sets the weights of a closed-form update."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from starnet.core.batch import normalise, power
from starnet.learn.network.base import Contenders
from starnet.learn.network.candidates import Scouts
from starnet.learn.network.step import Model, compiles, newton_step
from starnet.solvers.starts.updates import Reception, Updates
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface

FEATURES = 18


class Controls(NamedTuple):
    """What the network decides. Outputs of zero give a sound update, from which training sets out."""

    # [B, H, K]: each user's priority times a factor, as its weight in the beams' update, the powers and the step.
    signal: Tensor
    interference: Tensor
    claim: Tensor
    slope: Tensor
    curvature: Tensor
    leak: Tensor
    # [B, H, C], from 0 to 1.
    just_enough: Tensor
    trim: Tensor
    keep_power: Tensor
    keep_beam: Tensor
    reach: Tensor
    price_step: Tensor
    succession: Tensor
    service: Tensor
    # [B, H, 1], unbounded.
    step: Tensor
    momentum: Tensor
    opinion: Tensor


FOR_USERS, FOR_CLUSTERS = Controls._fields.index("just_enough"), Controls._fields.index("step")


@dataclass(frozen=True, eq=False)
class Heads(Contenders):
    """velocity: [B, H, 2, M], the last change of θ. combined: [B, H, K, N]. hidden: [B, H, K, W]. opinion: [B, H].

    The rest is [B, H, K], where a cluster's value is repeated for its users:
    leaders: how far the user counts as the one who takes its cluster's spare power
    served: the logit of the cluster getting more than its minimum rates
    need: the user's term of Lemma 2's load
    price: the multiplier of the cluster's load, and price_step the exponent of its next update
    priorities: about the objective's slope in log Γ, and expected that slope as the last step foresaw it
    before: Γ one layer ago
    """

    velocity: Tensor
    combined: Tensor
    reception: Reception
    hidden: Tensor
    opinion: Tensor
    leaders: Tensor
    served: Tensor
    need: Tensor
    price: Tensor
    price_step: Tensor
    priorities: Tensor
    expected: Tensor
    before: Tensor


class Course(Updates):
    """The closed-form updates of one problem, and what all layers need to know of it."""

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

    def filters(self, combined: Tensor, price: Tensor, noise: Tensor, mixes: Tensor | None = None) -> Tensor:
        if not compiles(combined):
            return super().filters(combined, price, noise, mixes)
        from starnet.learn.network import compiled

        return compiled.filters(combined, price, noise, mixes)

    def need(self, gains: Tensor) -> Tensor:
        earlier = ((gains[..., None] > gains[..., None, :]) * self.mates_rates).sum(-1)
        return self.target * torch.exp2(earlier.clamp(max=30)) / gains

    def first_heads(self, scouts: Scouts, width: int) -> Heads:
        priorities = scouts.leaders * scouts.served + 0.01
        combined = self.combined(scouts.theta)
        reception = self.receive(combined, scouts.beams)
        beams = self.beams(combined, reception, priorities, priorities, priorities @ self.member)
        reception, ones = self.receive(combined, beams), torch.ones_like(priorities)
        return Heads(
            beams=beams,
            theta=scouts.theta,
            velocity=torch.zeros_like(scouts.theta),
            combined=combined,
            reception=reception,
            hidden=ones.new_zeros(width, *ones.shape).movedim(0, -1),
            opinion=ones[..., 0],
            leaders=scouts.leaders,
            served=6 * scouts.served - 3.5,
            need=self.need(reception.sinr),
            price=ones,
            price_step=ones / 2,
            priorities=priorities,
            expected=priorities,
            before=reception.sinr,
        )

    def appraise(self, heads: Heads, pace: float) -> tuple[Heads, Tensor]:
        """Prices and priorities moved towards those of the Lagrangian, and the features [F, B, H, K].

        At a price λ on its load, a cluster fills its leader up to the water level 1/λ, and a user's slope is λ·need.
        The price settles where the load and the leader's share add up to 1.
        """
        gains, need, served = heads.reception.sinr, heads.need, heads.served.sigmoid()
        load = need @ self.mates
        best = (heads.leaders * gains) @ self.mates * self.discount
        level = (best * self.weight / heads.price).clamp(max=1e6)
        # A smooth (1 − 1/level)₊.
        filled = served * self.weight * (1 - (1 + level) / (1 + level + level * level) + 0.003)
        price = (heads.price * (load + filled / heads.price).clamp(0.4, 2.5) ** heads.price_step).clamp(0.05, 20)
        slopes = heads.leaders * filled + price * need / (1 + 0.7 * need) + 1e-4
        priorities = torch.lerp(heads.priorities, slopes, pace)
        powers = power(heads.beams).sum(-1) @ self.member.mT
        scales = torch.stack([gains, heads.reception.interference, need, load, powers, priorities, price])
        scales = (scales + 1e-3).log()
        signs = [3 * scales[3], (gains / heads.before).log(), heads.expected / priorities / 2]
        features = [scales / 3, torch.stack(signs).tanh(), torch.stack([heads.leaders, served])]
        features.append(self.constants.expand(-1, -1, heads.count, -1))
        return replace(heads, price=price, priorities=priorities, before=gains), torch.cat(features)

    def controls(self, outputs: Tensor, priorities: Tensor) -> Controls:
        """From the network's outputs [17, B, H, K]. Bounds keep every beam alive, and so every gradient finite."""
        for_users, for_clusters, for_all = outputs.tensor_split([FOR_USERS, FOR_CLUSTERS])
        weights = priorities * (3 * (for_users / 3).tanh()).exp()
        gates = (2 * torch.einsum("fbhk,bkc->fbhc", for_clusters, self.to_clusters)).sigmoid()
        return Controls(*weights, *gates, *for_all.mean(-1, keepdim=True))

    def climb(self, heads: Heads, controls: Controls) -> Heads:
        """A cheap layer: a gradient step in θ, and then new beams."""
        slope = self.theta_gradient(heads.reception, heads.beams, controls.slope, controls.leak)
        theta = self.surface.relax(heads.theta + (1.5 * controls.step.tanh()).exp()[..., None] * slope)
        combined = self.combined(theta)
        powers = self._powers(controls, heads.beams, heads.need)
        beams = self.beams(combined, heads.reception, controls.signal, controls.interference, powers)
        return self._moved(heads, controls, Point(beams, theta), combined)

    def leap(self, heads: Heads, controls: Controls, damping: float) -> Heads:
        """A Gauss-Newton step in θ and the beams, whose beams are then blended with those of a closed form."""
        model = Model(
            slope=controls.slope,
            curvature=controls.curvature * (0.5 - 0.35 * heads.leaders),
            leak_price=controls.leak / 2,
            damping=damping * (-2 * (controls.step / 2).tanh()).exp() * heads.priorities.sum(-1, keepdim=True),
            beam_reach=(power(heads.beams).sum(-1) + 1e-3).sqrt() * 2 * controls.reach.square(),
            momentum=(controls.momentum + 0.5).tanh()[..., None] * heads.velocity,
        )
        point, expected = newton_step(self, heads.point, heads.combined, heads.reception, model)
        combined = self.combined(point.theta)
        reception = self.receive(combined, point.beams)
        powers = self._powers(controls, point.beams, self.need(reception.sinr))
        beams = self.beams(combined, reception, controls.signal, controls.interference, powers)
        beams = normalise(beams + controls.keep_beam[..., None] * (point.beams - beams), (2, 3))
        return self._moved(replace(heads, expected=expected), controls, Point(beams, point.theta), combined)

    def rough_rate(self, heads: Heads) -> tuple[Tensor, Tensor]:
        """[B, H] each: about the sum rate above the minimum rates, and the log of the overload."""
        load = heads.need @ self.member
        best = ((heads.reception.sinr * self.discount)[..., None] * self.own).amax(2)
        rates = torch.log2(1 + best * (1 - load).clamp(min=0.1)) * (self.weight @ self.to_clusters)
        return rates.sum(-1), load.clamp(min=1).log().sum(-1)

    def _powers(self, controls: Controls, beams: Tensor, need: Tensor) -> Tensor:
        """[B, H, C]: a blend of the present powers, shares by claims, and what would just meet the minimum rates."""
        present, claimed = power(beams).sum(-1), controls.claim @ self.member
        enough = present * (need @ self.member).clamp(0.3, 3) * (2 * controls.trim - 1).exp()
        kept = torch.lerp(claimed / claimed.sum(-1, keepdim=True), present, controls.keep_power)
        return torch.lerp(kept, enough, controls.just_enough) + 1e-6

    def _moved(self, heads: Heads, controls: Controls, point: Point, combined: Tensor) -> Heads:
        reception = self.receive(combined, point.beams)
        gains = reception.sinr
        gates = torch.cat([controls.price_step, controls.succession, controls.service], 1)
        price_step, succession, service = (gates @ self.member.mT).chunk(3, 1)
        # The lead passes, as fast as the network allows, to whoever has the highest gain.
        claims = (gains / (gains @ self.mates)).square()
        return replace(
            heads,
            beams=point.beams,
            theta=point.theta,
            velocity=point.theta - heads.theta,
            combined=combined,
            reception=reception,
            opinion=controls.opinion[..., 0],
            leaders=torch.lerp(heads.leaders, claims / (claims @ self.mates), succession),
            served=heads.served + 8 * (service - 0.5),
            need=self.need(gains),
            price_step=price_step,
        )
