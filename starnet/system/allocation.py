"""Decoding order and power shares in closed form: Lemmas 1 and 2, and Theorem 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from starnet.system.batch import Batch
from starnet.system.problem import Point, Problem
from starnet.system.rates import decoded_later, equivalent_gains, limiting_gains, received_power, user_rates

LEAST_GAIN = 1e-15


@dataclass(frozen=True, eq=False)
class Allocation(Batch):
    """order, shares, rates: [B, K]. load: [B, C], Lemma 2's sum. sum_rate: [B], weighted."""

    order: Tensor
    shares: Tensor
    rates: Tensor
    load: Tensor
    sum_rate: Tensor

    @property
    def feasible(self) -> Tensor:
        """Lemma 2: the minimum rates can be met when no cluster's load passes 1."""
        return (self.load <= 1).all(-1)

    @property
    def merit(self) -> Tensor:
        """[B]: the sum rate where feasible; elsewhere negative, and lower the greater the overload."""
        return torch.where(self.feasible, self.sum_rate, -self.load.clamp(min=1).log().sum(-1))


def order_by(problem: Problem, keys: Tensor) -> Tensor:
    """Each user's place [B, K] in its cluster by rising key, ties by index. With Γ as the key this is Lemma 1."""
    rank = keys.argsort(dim=-1, stable=True).argsort(-1)
    return (problem.mates & (rank[:, None, :] < rank[:, :, None])).sum(-1)


def allocate(problem: Problem, gains: Tensor, order: Tensor | None = None) -> Allocation:
    """Theorem 1: every user but the last decoded gets just its minimum rate, and the last gets what is left.

    With r = 2^Rmin − 1, user k needs r_k Π_{i<k}(1 + r_i) / Γ_k of its cluster's power. The order is Lemma 1's
    unless one is imposed. An overloaded cluster still gets valid shares, which miss its minimum rates.
    """
    order = order_by(problem, gains) if order is None else order
    later = decoded_later(problem, order)
    earlier = later.mT
    inverse_gain = 1 / limiting_gains(gains, later).clamp(min=LEAST_GAIN)
    target = torch.exp2(problem.min_rate) - 1
    growth = torch.exp2((earlier * problem.min_rate[:, None, :]).sum(-1).clamp(max=500))
    need = target * growth * inverse_gain
    left = (1 - (earlier * need[:, None, :]).sum(-1)) / growth
    shares = torch.where(later.any(-1), target / (1 + target) * (left + inverse_gain), left).clamp(min=0)
    shares = shares / (problem.mates * shares[:, None, :]).sum(-1)
    rates = user_rates(problem, gains, order, shares)
    load = (problem.member * need[..., None]).sum(1)
    return Allocation(order, shares, rates, load, (rates * problem.user_weight).sum(-1))


def allocation_at(problem: Problem, point: Point, order: Tensor | None = None) -> Allocation:
    """The best allocation at a point."""
    return allocate(problem, equivalent_gains(problem, received_power(problem, point)), order)


def better_of(problem: Problem, candidate: Point, incumbent: Point) -> Point:
    """For each draw the candidate if its merit is higher (so never if it is NaN), else the incumbent."""
    return candidate.where(allocation_at(problem, candidate).merit > allocation_at(problem, incumbent).merit, incumbent)


def best_of(problem: Problem, candidates: Point) -> Point:
    """The best of S candidates for each draw: [B, S, ...] → [B, ...]."""
    draws, count = candidates.beams.shape[:2]
    flat = candidates.map(lambda value: value.flatten(0, 1))
    if count == 1:
        return flat
    best = allocation_at(problem.repeat(count), flat).merit.nan_to_num(-torch.inf).view(draws, count).argmax(1)
    return flat[best + count * torch.arange(draws, device=best.device)]
