"""Closed-form updates of beams and coefficients, in the manner of WMMSE, for H candidates of each draw at once.

They raise  Σ_k α_k log S_k − β_k log I_k,  with S the signal and I the interference plus noise. The heuristic start
sets the weights by rule, and the warm-start network corrects that rule.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from starnet.core.batch import Batch, normalise, power
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.random_streams import complex_normal
from starnet.system.surfaces import Surface

FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class Reception(Batch):
    """What the users receive. received: [B, H, K, C] amplitudes. signal, interference: [B, H, K]."""

    received: Tensor
    signal: Tensor
    interference: Tensor

    @property
    def sinr(self) -> Tensor:
        return self.signal / self.interference


class Updates:
    """The updates for one problem. Beams are [B, H, C, N], coefficients [B, H, 2, M], user weights [B, H, K]."""

    def __init__(self, problem: Problem, surface: Surface) -> None:
        self.problem, self.surface = problem, surface
        real = problem.min_rate.dtype
        self.member, self.each_user = (
            problem.member.to(real),
            torch.eye(problem.users, dtype=real, device=problem.device),
        )
        self.own = self.member[:, None]
        self.on_side = problem.on_side.to(real)
        self.sides = surface.sides(problem.elements, problem.device)
        incident = (self.on_side.mT @ self.sides.to(real)) * power(problem.incoming).sum(-1)[:, None]
        self.strength = (power(problem.outgoing) * incident).sum(-1) * problem.elements + FLOOR
        if problem.direct is not None:
            self.strength = self.strength + power(problem.direct).sum(-1)
        # Lemma 2's product, averaged over the orders that a user might take.
        others = (self.member @ (self.member.mT @ problem.min_rate[..., None]))[..., 0] - problem.min_rate
        self.demand = ((torch.exp2(problem.min_rate) - 1) * torch.exp2((others / 2).clamp(max=20)))[:, None]
        weight = problem.user_weight
        self.weight = (weight / weight.amax(-1, keepdim=True).clamp(min=FLOOR))[:, None]

    @functools.cached_property
    def cascade(self) -> Tensor:
        """[B, K·N, 2·M], from coefficients to combined channels."""
        problem, reach = self.problem, self.on_side.mT[..., None] * self.sides
        paths = (problem.outgoing[:, :, None] * reach)[:, :, None] * problem.incoming.mT[:, None, :, None]
        return paths.flatten(3).flatten(1, 2)

    def last_decoded(self, candidates: int) -> Tensor:
        """[B, H, K]: the H choices of a last-decoded user for each cluster that have the strongest channels."""
        users, logs = self.problem.users, (self.member.mT * self.strength[:, None]).log().unbind(1)
        score, chosen = logs[0], self.each_user.expand(len(self.member), -1, -1)
        for options in logs[1:]:
            score, best = (score[..., None] + options[:, None]).flatten(1).topk(min(candidates, score.shape[1] * users))
            chosen = chosen.take_along_dim((best // users)[..., None], 1) + self.each_user[best % users]
        if len(logs) == 1:
            score, best = score.sort(descending=True)
            chosen = self.each_user[best]
        cycle = torch.arange(candidates, device=score.device) % (score > -torch.inf).sum(1, keepdim=True)
        return chosen.take_along_dim(cycle[..., None], 1)

    def first_beams(self, last_decoded: Tensor, seed: int) -> Tensor:
        """Random ones, handed to the clusters by the strength of their last-decoded users."""
        problem, candidates = self.problem, last_decoded.shape[1]
        table = unit_beams(seed, (candidates, problem.clusters, problem.antennas)).to(problem.incoming)
        rank = ((last_decoded * self.strength[:, None]) @ self.member).argsort(-1).argsort(-1)
        return table.take_along_dim(rank[..., None], 2)

    def initial(self, last_decoded: Tensor, seed: int) -> Point:
        """The first beams, and coefficients matched to them."""
        beams = self.first_beams(last_decoded, seed)
        received_gradient = self.own * ((last_decoded + 0.01) * self.strength.rsqrt()[:, None])[..., None]
        return Point(
            beams, self.surface.relax(normalise(self.back_to_theta(received_gradient.to(beams.dtype), beams), (2, 3)))
        )

    def first_update(self, point: Point, priorities: Tensor) -> tuple[Tensor, Reception]:
        """Beams updated once for the point's coefficients, and what the users then receive."""
        combined = self.combined(point.theta)
        beams = self.beams(
            combined, self.receive(combined, point.beams), priorities, priorities, priorities @ self.member
        )
        return beams, self.receive(combined, beams)

    def combined(self, theta: Tensor) -> Tensor:
        """h: [B, H, K, N]."""
        combined = (theta.flatten(2) @ self.cascade.mT).unflatten(2, (self.problem.users, -1))
        return combined if self.problem.direct is None else combined + self.problem.direct[:, None]

    def receive(self, combined: Tensor, beams: Tensor) -> Reception:
        received = combined @ beams.mT
        powers = power(received)
        return Reception(received, (powers * self.own).sum(-1) + FLOOR, (powers * (1 - self.own)).sum(-1) + 1)

    def priorities(self, reception: Reception, last_decoded: Tensor) -> Tensor:
        """Roughly the gradient of the sum rate in log Γ_k: about 1 if decoded last, else its required power."""
        sinr = reception.sinr
        need = self.demand / sinr
        return last_decoded * self.weight * (sinr + 0.01) / (sinr + 1) + 1.3 * need / (1 + need) + 1e-4

    def beams(self, combined: Tensor, reception: Reception, alpha: Tensor, beta: Tensor, powers: Tensor) -> Tensor:
        """w_c ∝ (Σ_k β_k/I_k (h_kᴴ h_k + 1))⁻¹ Σ_{k∈c} (α_k/S_k + β_k/I_k) h_kᴴ h_k w_c, with powers [B, H, C]."""
        multiplier = beta / reception.interference
        noise = (multiplier * (1 + 1e-6 * power(combined).sum(-1))).sum(-1)[..., None]
        received_gradient = reception.received * (self.own * (_signal_weight(reception, alpha) + multiplier)[..., None])
        directions = self.filters(combined, multiplier, noise, received_gradient)
        return normalise(directions, -1) * (powers / powers.sum(-1, keepdim=True)).sqrt()[..., None]

    def filters(self, combined: Tensor, multiplier: Tensor, noise: Tensor, mixes: Tensor | None = None) -> Tensor:
        """(Σ_k multiplier_k h_kᴴ h_k + noise)⁻¹ Σ_k mix_k h_kᴴ, as [B, H, R, N].

        multiplier: [B, H, K]. noise: [B, H, 1]. mixes: [B, H, K, R], or None for a filter for each user.
        """
        covariance = combined.mH @ (combined * multiplier[..., None])
        covariance = covariance + torch.diag_embed(noise.expand_as(covariance[..., 0]))
        return torch.linalg.solve_ex(covariance, combined.mH if mixes is None else combined.mH @ mixes).result.mT

    def theta_gradient(self, reception: Reception, beams: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
        """The gradient in θ, scaled to unit mean energy for each element."""
        weights = torch.lerp(
            (-beta / reception.interference)[..., None], _signal_weight(reception, alpha)[..., None], self.own
        )
        return normalise(self.back_to_theta(reception.received * weights, beams), (2, 3)) * math.sqrt(
            self.problem.elements
        )

    def back_to_theta(self, received_gradient: Tensor, beams: Tensor) -> Tensor:
        """Σ_kc wanted_kc conj(∂(h_k w_c)/∂θ)."""
        return ((received_gradient.conj() @ beams).flatten(2) @ self.cascade).conj().unflatten(2, (2, -1))


@functools.lru_cache(maxsize=8)
def unit_beams(seed: int, shape: tuple[int, int, int]) -> Tensor:
    """[1, H, C, N]: random beams that share a power of 1 evenly."""
    with torch.inference_mode(False):
        return normalise(complex_normal(seed, shape), -1)[None] / math.sqrt(shape[1])


def _signal_weight(reception: Reception, alpha: Tensor) -> Tensor:
    """α/S, bounded for a user who receives almost nothing."""
    return alpha / (reception.signal + 0.01 * reception.interference)
