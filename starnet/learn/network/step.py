"""One damped Gauss-Newton step in the coefficients and the beams together.

A gradient step must stay tiny, or it fills the nulls that protect the users. This step knows the nulls. Its model has
rows r_i: the gradient of each user's ½ log Γ, and those of the real and imaginary parts of the few most harmful leaks
h_k w_c. With slopes a (0 for a leak) and curvatures d it maximises, around the momentum v,

    Σ_i a_i r_i·δ − ½ d_i (r_i·δ)² − ½ μ |δ − v|²,    so that    δ = v + Rᵀy,    (R Rᵀ + μ/d) y = a/d − R v.

The system's size is that of the rows, whatever M. Each element has three real coordinates that conserve its energy:
the split between its sides, and a phase for each side.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from starnet.core.batch import normalise, power
from starnet.kernels import runtime
from starnet.solvers.starts.updates import Reception, Updates
from starnet.system.physics.problem import Point, Problem

MOST_LEAKS = 24
# Keeps the system definite in single precision.
JITTER = 1e-5


@dataclass(frozen=True)
class Model:
    """The weights of a step.

    slope, curvature: [B, H, K], of the objective in each user's log Γ
    leak_price: [B, H, K], the curvature in what leaks to each user, relative to all its interference
    damping: [B, H, 1], μ
    beam_reach: [B, H, C], how freely each beam moves, against 1 for the coefficients
    momentum: [B, H, 2, M]
    """

    slope: Tensor
    curvature: Tensor
    leak_price: Tensor
    damping: Tensor
    beam_reach: Tensor
    momentum: Tensor


def newton_step(
    updates: Updates, point: Point, combined: Tensor, reception: Reception, model: Model
) -> tuple[Point, Tensor]:
    """The next point, and the slopes [B, H, K] that the model expects there."""
    # [B, H, C, M]: what each beam brings to each element.
    problem, beams = updates.problem, point.beams
    lit = (beams.flatten(1, 2) @ problem.incoming.mT).unflatten(1, beams.shape[1:3])
    quiet = reception.interference.reciprocal()
    user, mix, leak_curvature = _rows(updates, reception, lit, model.leak_price * quiet)
    softness = torch.cat([model.curvature, leak_curvature], 2).reciprocal()
    parts = {"beams": beams, "theta": point.theta, "momentum": model.momentum, "reach": model.beam_reach}
    parts |= {"lit": lit, "combined": combined, "quiet": quiet, "user": user, "mix": mix}
    parts |= {"goal": pad(model.slope, (0, leak_curvature.shape[-1])) * softness, "ridge": model.damping * softness}
    if compiles(combined):
        from starnet.learn.network import compiled

        beams, theta, weights = compiled.moved(problem, JITTER, **parts)
    else:
        beams, theta, weights = _moved(problem, **parts)
    point = Point(normalise(beams, (2, 3)), updates.surface.relax(theta))
    return point, weights[..., : problem.users] * model.damping


def compiles(values: Tensor) -> bool:
    """The kernels take single precision, and give no gradients."""
    return values.dtype == torch.complex64 and not torch.is_grad_enabled() and runtime.enabled(values.device)


def _moved(
    problem: Problem,
    *,
    beams: Tensor,
    theta: Tensor,
    momentum: Tensor,
    reach: Tensor,
    lit: Tensor,
    combined: Tensor,
    quiet: Tensor,
    user: Tensor,
    mix: Tensor,
    goal: Tensor,
    ridge: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The beams and coefficients after the step, not yet on their constraints, and the rows' weights [B, H, I]."""
    root = math.sqrt(problem.elements)
    draws = torch.arange(len(beams), device=beams.device)[:, None, None]
    heads = torch.arange(beams.shape[1], device=beams.device)[:, None]
    amplitude = (power(theta) + 1e-12).sqrt()
    turn = theta * amplitude.reciprocal()
    split = torch.stack([-amplitude[:, :, 1], amplitude[:, :, 0]], 2)
    side = problem.side[draws, user]
    turned = problem.outgoing[:, None] * root * turn[draws, heads, problem.side[:, None]]
    paths = (mix @ lit) * turned[draws, heads, user]
    transmits = side[..., None].to(quiet.dtype)
    by_beam = (mix * reach[:, :, None]).conj()[..., None] * combined.conj()[draws, heads, user][..., None, :]
    # Beams are scaled back to the budget, so to the users a longer beam means more noise.
    noise = pad(quiet, (0, user.shape[-1] - problem.users))[..., None]
    lengthen = torch.view_as_real(beams * reach[..., None]).flatten(2)[:, :, None]
    by_beam = torch.addcmul(torch.view_as_real(by_beam).flatten(3), noise, lengthen, value=-1)
    by_split, by_phase = paths.real * split[draws, heads, side], paths.imag
    rows = torch.cat([by_split, by_phase * (transmits - 1), by_phase * -transmits, by_beam], -1)

    drift = momentum * turn.conj()
    drift = torch.cat([(drift.real * split).sum(2), drift.imag.flatten(2)], -1)
    drift = pad(drift / root, (0, by_beam.shape[-1]))
    step, weights = _maximise(rows, drift, goal, ridge)

    by_element, by_beam = step.tensor_split([3 * problem.elements], -1)
    by_element = (by_element * root).unflatten(-1, (3, -1))
    theta = theta + turn * torch.complex(split * by_element[:, :, :1], by_element[:, :, 1:])
    move = torch.complex(by_beam[..., ::2], by_beam[..., 1::2]).view_as(beams)
    return beams + move * reach[..., None], theta, weights


def count_leaks(problem: Problem) -> int:
    """About half of what the served beams leak; on simulated channels, modelling more gained little."""
    users, clusters = problem.users, problem.clusters
    return min(users * min(clusters, problem.antennas) // 2, users * (clusters - 1), MOST_LEAKS)


def _rows(updates: Updates, reception: Reception, lit: Tensor, price: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Row i is the gradient of Re Σ_c mix_ic h_k w_c, for k = user_i. The K gains come first, and then the leaks.

    Returns user [B, H, I], mix [B, H, I, C], and the leaks' curvatures [B, H, I − K].
    """
    problem = updates.problem
    users, clusters = problem.users, problem.clusters
    signal, interference = reception.signal[..., None], reception.interference[..., None]
    level = torch.where(updates.own > 0, signal + 0.01 * interference, -interference)
    gains = reception.received.conj() * level.reciprocal()
    harm = (price * updates.strength[:, None])[..., None] * power(lit).sum(-1)[:, :, None] * (1 - updates.own)
    worst = harm.flatten(2).topk(count_leaks(problem), sorted=False).indices
    victim = (worst // clusters).repeat(1, 1, 2)
    beam = torch.eye(clusters, dtype=gains.dtype, device=gains.device)[worst % clusters]
    everyone = torch.arange(users, device=worst.device).expand(*worst.shape[:2], -1)
    return torch.cat([everyone, victim], 2), torch.cat([gains, beam, 1j * beam], 2), price.gather(2, victim)


def _maximise(rows: Tensor, drift: Tensor, goal: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """δ = v + Rᵀy and y, where (R Rᵀ + diag(ridge)) y = goal − R v. A system that cannot be factorised gives y = 0."""

    def along_rows(vector: Tensor) -> Tensor:
        return (rows @ vector[..., None])[..., 0]

    with torch.no_grad():
        matrix = rows @ rows.mT
        matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + JITTER).add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        weights = torch.cholesky_solve((goal - along_rows(drift))[..., None], factor)[..., 0]
        weights = torch.where(failed[..., None] == 0, weights, 0)
    step = drift + (weights[:, :, None] @ rows)[:, :, 0]
    if not (step.requires_grad or goal.requires_grad or ridge.requires_grad):
        return step, weights
    # The solution's gradient is that of one step of refinement, which is far cheaper than the factorisation's.
    ridge = ridge + JITTER * torch.linalg.vector_norm(rows, dim=-1).square()
    residual = goal - along_rows(step) - ridge * weights
    change = torch.cholesky_solve((residual - residual.detach())[..., None], factor).nan_to_num(0)
    return step + (change.mT @ rows.detach())[:, :, 0], weights + change[..., 0]
