"""One damped Gauss-Newton step in the coefficients and the beams together.

A gradient step must stay tiny, or it fills the nulls that protect the users. This step knows the nulls. Its model has
rows r_i: the gradient of each user's ½ log Γ, and those of the real and imaginary parts of the few most harmful leaks
h_k w_c. With gradient a (0 for a leak) and curvatures d it maximises, around the momentum v,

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
class StepWeights:
    """The weights of a step.

    slope, curvature: [B, H, K], of the objective in each user's log Γ
    leak_curvature: [B, H, K], the curvature in what leaks to each user, relative to all its interference
    damping: [B, H, 1], μ
    beam_scale: [B, H, C], how freely each beam moves, against 1 for the coefficients
    momentum: [B, H, 2, M]
    """

    gradient: Tensor
    curvature: Tensor
    leak_curvature: Tensor
    damping: Tensor
    beam_scale: Tensor
    momentum: Tensor


def newton_step(
    updates: Updates, point: Point, combined: Tensor, reception: Reception, model: StepWeights
) -> tuple[Point, Tensor]:
    """The next point, and the gradient [B, H, K] that the model expects there."""
    # [B, H, C, M]: what each beam brings to each element.
    problem, beams = updates.problem, point.beams
    incident = (beams.flatten(1, 2) @ problem.incoming.mT).unflatten(1, beams.shape[1:3])
    inverse_interference = reception.interference.reciprocal()
    user, mix, leak_curvature = _rows(updates, reception, incident, model.leak_curvature * inverse_interference)
    softness = torch.cat([model.curvature, leak_curvature], 2).reciprocal()
    parts = {"beams": beams, "theta": point.theta, "momentum": model.momentum, "beam_scale": model.beam_scale}
    parts |= {
        "incident": incident,
        "combined": combined,
        "inverse_interference": inverse_interference,
        "user": user,
        "mix": mix,
    }
    parts |= {
        "target": pad(model.gradient, (0, leak_curvature.shape[-1])) * softness,
        "ridge": model.damping * softness,
    }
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
    beam_scale: Tensor,
    incident: Tensor,
    combined: Tensor,
    inverse_interference: Tensor,
    user: Tensor,
    mix: Tensor,
    target: Tensor,
    ridge: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The beams and coefficients after the step, not yet on their constraints, and the rows' weights [B, H, I]."""
    root = math.sqrt(problem.elements)
    draws = torch.arange(len(beams), device=beams.device)[:, None, None]
    heads = torch.arange(beams.shape[1], device=beams.device)[:, None]
    amplitude = (power(theta) + 1e-12).sqrt()
    phasor = theta * amplitude.reciprocal()
    split = torch.stack([-amplitude[:, :, 1], amplitude[:, :, 0]], 2)
    side = problem.side[draws, user]
    turned = problem.outgoing[:, None] * root * phasor[draws, heads, problem.side[:, None]]
    paths = (mix @ incident) * turned[draws, heads, user]
    transmits = side[..., None].to(inverse_interference.dtype)
    by_beam = (mix * beam_scale[:, :, None]).conj()[..., None] * combined.conj()[draws, heads, user][..., None, :]
    # Beams are scaled back to the budget, so to the users a longer beam means more noise.
    noise = pad(inverse_interference, (0, user.shape[-1] - problem.users))[..., None]
    lengthen = torch.view_as_real(beams * beam_scale[..., None]).flatten(2)[:, :, None]
    by_beam = torch.addcmul(torch.view_as_real(by_beam).flatten(3), noise, lengthen, value=-1)
    by_split, by_phase = paths.real * split[draws, heads, side], paths.imag
    rows = torch.cat([by_split, by_phase * (transmits - 1), by_phase * -transmits, by_beam], -1)

    drift = momentum * phasor.conj()
    drift = torch.cat([(drift.real * split).sum(2), drift.imag.flatten(2)], -1)
    drift = pad(drift / root, (0, by_beam.shape[-1]))
    step, weights = _maximise(rows, drift, target, ridge)

    by_element, by_beam = step.tensor_split([3 * problem.elements], -1)
    by_element = (by_element * root).unflatten(-1, (3, -1))
    theta = theta + phasor * torch.complex(split * by_element[:, :, :1], by_element[:, :, 1:])
    move = torch.complex(by_beam[..., ::2], by_beam[..., 1::2]).view_as(beams)
    return beams + move * beam_scale[..., None], theta, weights


def count_leaks(problem: Problem) -> int:
    """About half of what the served beams leak; on simulated channels, modelling more gained little."""
    users, clusters = problem.users, problem.clusters
    return min(users * min(clusters, problem.antennas) // 2, users * (clusters - 1), MOST_LEAKS)


def _rows(
    updates: Updates, reception: Reception, incident: Tensor, multiplier: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Row i is the gradient of Re Σ_c mix_ic h_k w_c, for k = user_i. The K sinr come first, and then the leaks.

    Returns user [B, H, I], mix [B, H, I, C], and the leaks' curvatures [B, H, I − K].
    """
    problem = updates.problem
    users, clusters = problem.users, problem.clusters
    signal, interference = reception.signal[..., None], reception.interference[..., None]
    level = torch.where(updates.own > 0, signal + 0.01 * interference, -interference)
    sinr = reception.received.conj() * level.reciprocal()
    leak_cost = (
        (multiplier * updates.strength[:, None])[..., None] * power(incident).sum(-1)[:, :, None] * (1 - updates.own)
    )
    worst = leak_cost.flatten(2).topk(count_leaks(problem), sorted=False).indices
    leak_user = (worst // clusters).repeat(1, 1, 2)
    beam = torch.eye(clusters, dtype=sinr.dtype, device=sinr.device)[worst % clusters]
    everyone = torch.arange(users, device=worst.device).expand(*worst.shape[:2], -1)
    return torch.cat([everyone, leak_user], 2), torch.cat([sinr, beam, 1j * beam], 2), multiplier.gather(2, leak_user)


def _maximise(rows: Tensor, drift: Tensor, target: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """δ = v + Rᵀy and y, where (R Rᵀ + diag(ridge)) y = target − R v. A system that cannot be factorised gives y = 0."""

    def along_rows(vector: Tensor) -> Tensor:
        return (rows @ vector[..., None])[..., 0]

    with torch.no_grad():
        matrix = rows @ rows.mT
        matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + JITTER).add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        weights = torch.cholesky_solve((target - along_rows(drift))[..., None], factor)[..., 0]
        weights = torch.where(failed[..., None] == 0, weights, 0)
    step = drift + (weights[:, :, None] @ rows)[:, :, 0]
    if not (step.requires_grad or target.requires_grad or ridge.requires_grad):
        return step, weights
    # The solution's gradient is that of one step of refinement, which is far cheaper than the factorisation's.
    ridge = ridge + JITTER * torch.linalg.vector_norm(rows, dim=-1).square()
    residual = target - along_rows(step) - ridge * weights
    change = torch.cholesky_solve((residual - residual.detach())[..., None], factor).nan_to_num(0)
    return step + (change.mT @ rows.detach())[:, :, 0], weights + change[..., 0]
