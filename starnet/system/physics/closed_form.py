"""The sum rate with order and power shares eliminated.

By Lemma 1 and Theorem 1, a cluster whose minimum rates require the fraction L of its power (Lemma 2's sum, its "load"),
with total demand R and greatest effective SINR Γ, reaches

    R + log2(1 + Γ (1 − L) / 2^R),      feasible while L ≤ 1.
"""

import torch
from torch import Tensor

from starnet.system.physics.allocation import overload_penalty, required_shares
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import airtime, decoded_later, effective_sinr, power_spent

TINY = 1e-12


class ClosedFormAllocation:
    """What a point can deliver, if users demand the rates `demands` [..., K]. load: [..., C]."""

    def __init__(self, problem: Problem, point: Point, demands: Tensor, sinr: Tensor | None = None) -> None:
        self.problem, self.point, self.demands = problem, point, demands
        self._sinr, self._time = effective_sinr(problem, point) if sinr is None else sinr, airtime(problem, point)
        self._later = decoded_later(problem, self._sinr.argsort(dim=-1, stable=True).argsort(-1))
        need, self._growth = required_shares(demands / self._time, self._later, 1 / (self._sinr + TINY))
        self.load = (problem.member * need[..., None]).sum(-2)

    @property
    def watts(self) -> Tensor:
        return self.problem.in_watts(power_spent(self.problem, self.point))

    @property
    def rates(self) -> Tensor:
        """[..., K]: the demands, with each cluster's spare power given to the user decoded last."""
        spare = (1 - self.load).relu().take_along_dim(self.problem.cluster, -1)
        reach = self._sinr * spare * torch.exp2(-self.demands / self._time) / self._growth
        return self.demands + self._time * torch.log2(1 + reach) * ~self._later.any(-1)

    def penalty(self, smoothing: float) -> Tensor:
        return overload_penalty(self.load, smoothing)
