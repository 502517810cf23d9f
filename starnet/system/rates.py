"""From beams and coefficients to SIC rates."""

import torch
from torch import Tensor

from starnet.system.batch import power
from starnet.system.problem import Point, Problem


def combined_channels(problem: Problem, theta: Tensor) -> Tensor:
    """h_k = g_kᴴ Θ F plus the direct link: theta [B, 2, M] → [B, K, N]."""
    seen = torch.where(problem.side[..., None] == 0, theta[:, :1], theta[:, 1:])
    combined = (problem.outgoing * seen) @ problem.incoming
    return combined if problem.direct is None else combined + problem.direct


def received_power(problem: Problem, point: Point) -> Tensor:
    """|h_k w_c|²: [B, K, C]."""
    return power(combined_channels(problem, point.theta) @ point.beams.mT)


def equivalent_gains(problem: Problem, received: Tensor) -> Tensor:
    """Γ of Lemma 1, own-beam power over inter-cluster interference plus noise: [B, K, C] → [B, K]."""
    member = problem.member
    return (received * member).sum(-1) / ((received * ~member).sum(-1) + 1)


def decoded_later(problem: Problem, order: Tensor) -> Tensor:
    """[B, K, K]: entry (k, j) says that j is decoded after k in their cluster."""
    return problem.mates & (order[:, None, :] > order[:, :, None])


def limiting_gains(gains: Tensor, later: Tensor) -> Tensor:
    """The least Γ among user k and all who must cancel its signal. Under Lemma 1's order this is Γ_k."""
    return torch.minimum(gains, torch.where(later, gains[:, None, :], torch.inf).amin(-1))


def user_rates(problem: Problem, gains: Tensor, order: Tensor, shares: Tensor) -> Tensor:
    """R_k = log2(1 + Γ ρ_k / (Γ Σ_later ρ + 1)), at the limiting Γ. All [B, K]; every reported rate comes from here."""
    later = decoded_later(problem, order)
    limit = limiting_gains(gains, later)
    uncancelled = (later * shares[:, None, :]).sum(-1)
    return torch.log2(1 + limit * shares / (limit * uncancelled + 1))
