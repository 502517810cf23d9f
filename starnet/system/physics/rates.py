"""From beams and coefficients to SIC rates. After `Problem.with_start_axis`, points are [B, S, ...]."""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.core.batch import power
from starnet.system.physics.problem import Point, Problem


def _through_surface(problem: Problem, theta: Tensor) -> Tensor:
    """g_kᴴ Θ: [B, K, M]."""
    return problem.outgoing * torch.where(problem.side[..., None] == 0, theta[..., :1, :], theta[..., 1:, :])


def combined_channels(problem: Problem, theta: Tensor) -> Tensor:
    """h_k = g_kᴴ Θ F plus the direct link: theta [B, 2, M] → [B, K, N]."""
    through = _through_surface(problem, theta)
    # All starts of a draw share one product.
    combined = (through.flatten(1, -2) @ problem.incoming.flatten(1, -2)).unflatten(1, through.shape[1:-1])
    return combined if problem.direct is None else combined + problem.direct


def received_power(problem: Problem, point: Point) -> Tensor:
    """|h_k w_c|²: [B, K, C]."""
    return power(combined_channels(problem, point.theta) @ point.beams.mT)


def noise_power(problem: Problem, theta: Tensor) -> Tensor | float:
    """[B, K]: the receiver's own, and what an active surface adds."""
    if problem.amplifier is None:
        return 1.0
    return 1 + problem.amplifier.noise[..., None] * power(_through_surface(problem, theta)).sum(-1)


def signal_and_interference(problem: Problem, point: Point, received: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The power [B, K] from a user's own beam, and from the others. received: h_k w_c [B, K, C], if it is at hand."""
    powers = received_power(problem, point) if received is None else power(received)
    return powers.take_along_dim(problem.cluster[..., None], -1)[..., 0], (powers * problem.interferes).sum(-1)


def effective_sinr(problem: Problem, point: Point, received: Tensor | None = None) -> Tensor:
    """Γ_k = |h_k w_own|² / (Σ_other |h_k w_c|² + noise) of Lemma 1: the SINR before a cluster shares its beam."""
    signal, interference = signal_and_interference(problem, point, received)
    return signal / (interference + noise_power(problem, point.theta))


def airtime(problem: Problem, point: Point) -> Tensor | float:
    """[B, K]: the share of the time for which each user is served."""
    if point.time_share is None:
        return 1.0
    return point.time_share.take_along_dim(problem.side, -1).clamp(min=1e-15)


def slot_power(problem: Problem, beams: Tensor) -> Tensor:
    """[B, T]: what is sent in each slot; the budget holds in every one."""
    if not problem.switched:
        return power(beams).sum((-2, -1))[..., None]
    return (problem.slots * power(beams).sum(-1)[..., None, :]).sum(-1)


def power_spent(problem: Problem, point: Point) -> Tensor:
    """[B]: the mean over time."""
    sent = slot_power(problem, point.beams)
    return (sent if point.time_share is None else sent * point.time_share).sum(-1)


def decoded_later(problem: Problem, order: Tensor) -> Tensor:
    """[B, K, K]: entry (k, j) says that j is decoded after k in their cluster."""
    return problem.mates & (order[..., None, :] > order[..., :, None])


def limiting_sinr(sinr: Tensor, later: Tensor) -> Tensor:
    """The least Γ among user k and all who must cancel its signal. Under Lemma 1's order this is Γ_k."""
    return torch.minimum(sinr, torch.where(later, sinr[..., None, :], torch.inf).amin(-1))


def user_rates(problem: Problem, sinr: Tensor, order: Tensor, shares: Tensor) -> Tensor:
    """R_k = log2(1 + Γ ρ_k / (Γ Σ_later ρ + 1)), at the limiting Γ. All [B, K]; every reported rate comes from here."""
    later = decoded_later(problem, order)
    limit = limiting_sinr(sinr, later)
    uncancelled = (later * shares[..., None, :]).sum(-1)
    return torch.log2(1 + limit * shares / (limit * uncancelled + 1))


def within_budget(problem: Problem, point: Point) -> Point:
    """The point, with its beams scaled down if they pass the budget."""
    peak = slot_power(problem, point.beams).amax(-1).clamp(min=1)
    return replace(point, beams=point.beams * peak.rsqrt()[..., None, None])
