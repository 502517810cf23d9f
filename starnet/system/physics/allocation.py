"""Decoding order and power shares in closed form: Lemmas 1 and 2, and Theorem 1."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from starnet.core.batch import Batch, power
from starnet.core.precision import full_precision
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import (
    airtime,
    decoded_later,
    effective_sinr,
    limiting_sinr,
    slot_power,
    user_rates,
)

TOLERANCE = 1e-6
SINR_FLOOR = 1e-15
PENALTY = 30.0
LOSS_SMOOTHING = 0.05


@dataclass(frozen=True, eq=False)
class Allocation(Batch):
    """The best use of a point.

    order, shares, rates: [B, K]
    load: [B, C], Lemma 2's sum: the fraction of its power that a cluster requires for its minimum rates. A cluster
        whose load passes 1 is overloaded, and misses them.
    sum_rate: [B], weighted
    excess: [B], how far the point is past the power budget or an element's energy; 0 within them
    """

    order: Tensor
    shares: Tensor
    rates: Tensor
    load: Tensor
    sum_rate: Tensor
    excess: Tensor

    @property
    def feasible(self) -> Tensor:
        """[B]: the point is allowed, and by Lemma 2 meets the minimum rates, as no cluster's load passes 1."""
        return (self.load <= 1).all(-1) & (self.excess <= TOLERANCE)

    @property
    def merit(self) -> Tensor:
        """[B]: the sum rate where feasible; elsewhere negative, and lower the greater the overload."""
        return torch.where(self.feasible, self.sum_rate, -self.load.clamp(min=1).log().sum(-1) - self.excess)

    @property
    def loss(self) -> Tensor:
        """[B], to minimise by gradients: minus the sum rate, plus a smooth penalty that leads to feasibility."""
        return overload_penalty(self.load, LOSS_SMOOTHING) + PENALTY * self.load.shape[-1] * self.excess - self.sum_rate


def overload_penalty(load: Tensor, smoothing: float) -> Tensor:
    """Σ_c p·τ·softplus(log L_c / τ). It keeps points inside L ≤ 1, by a margin that shrinks with the smoothing τ."""
    return PENALTY * smoothing * softplus(((load + 1e-12).log() / smoothing).clamp(min=-40)).sum(-1)


def order_by(problem: Problem, keys: Tensor) -> Tensor:
    """Each user's place [B, K] in its cluster by rising key, ties by index. With Γ as the key this is Lemma 1."""
    rank = keys.argsort(dim=-1, stable=True).argsort(-1)
    return (problem.mates & (rank[..., None, :] < rank[..., :, None])).sum(-1)


def required_shares(rates: Tensor, later: Tensor, inverse_sinr: Tensor) -> tuple[Tensor, Tensor]:
    """The share r_k Π_{i<k}(1 + r_i) / Γ_k of its cluster's power that each of the rates takes, and that product.

    Here r = 2^rate − 1. Both are [B, K].
    """
    highest = 40 if rates.dtype == torch.float32 else 400
    growth = torch.exp2((later * rates[..., None]).sum(-2).clamp(max=highest))
    return torch.expm1(math.log(2) * rates.clamp(max=highest)) * growth * inverse_sinr, growth


def _decoding(problem: Problem, sinr: Tensor, order: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The order, who is decoded after whom, and the reciprocals of the limiting SINRs."""
    imposed, order = order is not None, order_by(problem, sinr) if order is None else order
    later = decoded_later(problem, order)
    return order, later, 1 / (limiting_sinr(sinr, later) if imposed else sinr).clamp(min=SINR_FLOOR)


def required_power(problem: Problem, point: Point, order: Tensor | None = None) -> Tensor:
    """Lemma 2's sums [B, C] alone, for less work than an allocation."""
    _, later, inverse_sinr = _decoding(problem, effective_sinr(problem, point), order)
    need, _ = required_shares(problem.min_rate / airtime(problem, point), later, inverse_sinr)
    return (problem.member * need[..., None]).sum(-2)


def allocate(problem: Problem, point: Point, order: Tensor | None = None, demands: Tensor | None = None) -> Allocation:
    """Theorem 1: every user but the last decoded gets just its minimum rate, and the last gets what is left.

    The order is Lemma 1's unless one is imposed, and `demands` [B, K] take the place of the minimum rates.
    An overloaded cluster still gets valid shares, which miss its minimum rates. The point itself is trusted.
    """
    sinr, time = effective_sinr(problem, point), airtime(problem, point)
    demands = (problem.min_rate if demands is None else demands) / time
    order, later, inverse_sinr = _decoding(problem, sinr, order)
    need, growth = required_shares(demands, later, inverse_sinr)
    left = (1 - (later * need[..., None]).sum(-2)) / growth
    shares = torch.where(later.any(-1), -torch.expm1(-math.log(2) * demands) * (left + inverse_sinr), left).clamp(min=0)
    shares = shares / (problem.mates * shares[..., None, :]).sum(-1)
    rates = user_rates(problem, sinr, order, shares) * time
    load, sum_rate = (problem.member * need[..., None]).sum(-2), (rates * problem.user_weight).sum(-1)
    return Allocation(order, shares, rates, load, sum_rate, torch.zeros_like(sum_rate))


@full_precision()
def allocation_at(problem: Problem, point: Point, order: Tensor | None = None) -> Allocation:
    """The best decoding order and power shares at a point, and the rates that they give; differentiable.

    A point outside the power budget or an element's energy is scored as it is, and is never `feasible`.

    >>> point = Point(free_beams, free_theta).normalised()
    >>> allocation_at(problem, point).loss.sum().backward()
    """
    problem.check_fit(point)
    if not (problem.incoming.dtype == point.beams.dtype == point.theta.dtype):
        problem, point = problem.double_precision(), in_double_precision(point)
    excess = slot_power(problem, point.beams).amax(-1)
    if problem.amplifier is None and not problem.switched:
        excess = excess.maximum(power(point.theta).sum(-2).amax(-1))
    # Rounding must not push a point that lies on a constraint.
    return replace(allocate(problem, point, order), excess=(excess - 1 - TOLERANCE / 2).relu())


def in_double_precision(point: Point) -> Point:
    time_share = None if point.time_share is None else point.time_share.double()
    return Point(point.beams.to(torch.complex128), point.theta.to(torch.complex128), time_share)


def better_of(problem: Problem, candidate: Point, incumbent: Point) -> Point:
    """For each draw the candidate if its merit is higher (so never if it is NaN), else the incumbent."""
    return candidate.where(allocate(problem, candidate).merit > allocate(problem, incumbent).merit, incumbent)


def best_of(problem: Problem, candidates: Point) -> Point:
    """The best of S candidates for each draw: [B, S, ...] → [B, ...]."""
    if candidates.beams.shape[1] == 1:
        return candidates.map(lambda value: value[:, 0])
    return candidates.pick(allocate(problem.with_start_axis(), candidates).merit.nan_to_num(-torch.inf).argmax(1))
