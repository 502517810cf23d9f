"""One damped Gauss-Newton step in the coefficients and the beams together.

A gradient step must stay tiny, or it destroys the nulls that protect the users from other clusters' beams. This step
models those nulls. A *leak* is the amplitude h_k w_c with which another cluster's beam c reaches user k. The model has
I rows r_i: the gradient of each user's ½ log Γ, and those of the real and imaginary parts of the most harmful leaks.
With gradients a (0 for a leak), curvatures d, the damping μ and the momentum v, the step δ maximises

    Σ_i a_i r_i·δ − ½ d_i (r_i·δ)² − ½ μ |δ − v|²,    so that    δ = v + Rᵀy,    (R Rᵀ + μ/d) y = a/d − R v.

The system has I unknowns, whatever M. δ has 3 M real coordinates for θ (see `_Frame`), and then 2 C N for the beams.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from starnet.core.batch import normalise, power
from starnet.kernels import runtime
from starnet.kernels.launch import launch
from starnet.solvers.starts.updates import Reception, Updates
from starnet.system.physics.problem import Point, Problem

MOST_LEAKS = 24
# Keeps the system definite in single precision.
JITTER = 1e-5


@dataclass(frozen=True)
class StepWeights:
    """What the network chooses of a step.

    gradient, curvature: [B, H, K], a and d of each user's row
    leak_curvature: [B, H, K], d of a leak to the user, times all its interference
    damping: [B, H, 1], μ
    beam_scale: [B, H, C], how far each beam moves for a unit of δ
    momentum: [B, H, 2, M], v as a change of θ
    beam_metric: [B, N, N] or None, a Hermitian T; a beam then moves by T times its part of δ
    """

    gradient: Tensor
    curvature: Tensor
    leak_curvature: Tensor
    damping: Tensor
    beam_scale: Tensor
    momentum: Tensor
    beam_metric: Tensor | None = None


@dataclass(frozen=True)
class _Model:
    """All that a step is computed from. The kernel's record `Linearisation` has the same fields.

    beams, theta, combined: the present point, and its channels h_k [B, H, K, N]
    incident: [B, H, C, M], the field F w_c that each beam brings to the elements
    inverse_interference: [B, H, K], 1 / (interference + noise)
    user, mix: [B, H, I] and [B, H, I, C]; row i is the gradient of Re Σ_c mix_ic h_k w_c, for k = user_i
    target, ridge: [B, H, I], a/d and μ/d
    beam_scale, momentum: as in `StepWeights`
    """

    beams: Tensor
    theta: Tensor
    combined: Tensor
    incident: Tensor
    inverse_interference: Tensor
    user: Tensor
    mix: Tensor
    target: Tensor
    ridge: Tensor
    beam_scale: Tensor
    momentum: Tensor


def newton_step(
    updates: Updates, point: Point, combined: Tensor, reception: Reception, weights: StepWeights
) -> tuple[Point, Tensor]:
    """The next point, and the gradients a − d r·δ = μ y [B, H, K] that the model expects there."""
    problem = updates.problem
    incident = (point.beams.flatten(1, 2) @ problem.incoming.mT).unflatten(1, point.beams.shape[1:3])
    inverse_interference = reception.interference.reciprocal()
    user, mix, leak_curvature = _choose_rows(
        updates, reception, incident, weights.leak_curvature * inverse_interference
    )
    inverse_curvature = torch.cat([weights.curvature, leak_curvature], 2).reciprocal()
    # A row's entries for a beam are linear in h and w, so T enters through those two alone.
    metric = weights.beam_metric
    model = _Model(
        beams=point.beams if metric is None else _times(point.beams, metric.mT),
        theta=point.theta,
        combined=combined if metric is None else _times(combined, metric),
        incident=incident,
        inverse_interference=inverse_interference,
        user=user,
        mix=mix,
        target=pad(weights.gradient, (0, leak_curvature.shape[-1])) * inverse_curvature,
        ridge=weights.damping * inverse_curvature,
        beam_scale=weights.beam_scale,
        momentum=weights.momentum,
    )
    beams, theta, y = (_step_by_kernel if compiles(combined) else _step_in_pytorch)(problem, model)
    if metric is not None:
        beams = point.beams + _times(beams - model.beams, metric.mT)
    return Point(normalise(beams, (2, 3)), updates.surface.relax(theta)), y[..., : problem.users] * weights.damping


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """[B, H, X, N] times [B, N, N], as one product for each draw."""
    return (rows.flatten(1, 2) @ matrix).view_as(rows)


def compiles(values: Tensor) -> bool:
    """The kernels take single precision, and give no gradients."""
    return values.dtype == torch.complex64 and not torch.is_grad_enabled() and runtime.enabled(values.device)


def count_leaks(problem: Problem) -> int:
    """About half of what the served beams leak; on simulated channels, modelling more gained little."""
    users, clusters = problem.users, problem.clusters
    return min(users * min(clusters, problem.antennas) // 2, users * (clusters - 1), MOST_LEAKS)


def _choose_rows(
    updates: Updates, reception: Reception, incident: Tensor, curvature: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The model's `user` and `mix`, and the leaks' curvatures [B, H, I − K], from those [B, H, K] of each user.

    The K SINRs come first: ½ log(S/I) has mix = conj(h_k w_c)/S for the user's own beam, and −conj(h_k w_c)/I for
    the others. Then come the leaks' real parts, with mix = 1 for their beam, and their imaginary parts, with mix = j.
    """
    users, clusters = updates.problem.users, updates.problem.clusters
    signal, interference = reception.signal[..., None], reception.interference[..., None]
    # A hundredth of the interference bounds 1/S for a user who receives almost nothing.
    divisor = torch.where(updates.own > 0, signal + 0.01 * interference, -interference)
    sinr_mix = reception.received.conj() * divisor.reciprocal()
    # What a leak would cost after a random change of θ: its curvature, times the user's gain and the beam's power.
    cost = (curvature * updates.strength[:, None])[..., None] * power(incident).sum(-1)[:, :, None] * (1 - updates.own)
    worst = cost.flatten(2).topk(count_leaks(updates.problem), sorted=False).indices
    leak_user = (worst // clusters).repeat(1, 1, 2)
    leak_mix = torch.eye(clusters, dtype=sinr_mix.dtype, device=sinr_mix.device)[worst % clusters]
    everyone = torch.arange(users, device=worst.device).expand(*worst.shape[:2], -1)
    user, mix = torch.cat([everyone, leak_user], 2), torch.cat([sinr_mix, leak_mix, 1j * leak_mix], 2)
    return user, mix, curvature.gather(2, leak_user)


def _step_by_kernel(problem: Problem, model: _Model) -> tuple[Tensor, Tensor, Tensor]:
    rows, coordinates = model.user.shape[-1], 3 * problem.elements + 2 * problem.clusters * problem.antennas
    sizes, users = problem.sizes | {"I": rows, "P": coordinates}, {"outgoing": problem.outgoing, "side": problem.side}
    flops, given = rows**2 * coordinates, {"draws": users, "candidates": vars(model), "jitter": JITTER}
    moved = launch("network.step.network_step", 32, sizes, flops, **given)["candidates"]
    return moved["beams"], moved["theta"], moved["target"]


def _step_in_pytorch(problem: Problem, model: _Model) -> tuple[Tensor, Tensor, Tensor]:
    """The beams and coefficients after the step, not yet scaled onto their constraints, and y [B, H, I]."""
    frame = _Frame(model.theta)
    theta_rows, beam_rows = _theta_rows(problem, model, frame), _beam_rows(problem, model)
    momentum = pad(frame.coordinates_of(model.momentum), (0, beam_rows.shape[-1]))
    step, y = _maximise(torch.cat([*theta_rows, beam_rows], -1), momentum, model.target, model.ridge)

    theta_step, beam_step = step.tensor_split([3 * problem.elements], -1)
    theta = model.theta + frame.change_for(theta_step)
    beam_change = torch.complex(beam_step[..., ::2], beam_step[..., 1::2]).view_as(model.beams)
    return model.beams + beam_change * model.beam_scale[..., None], theta, y


class _Frame:
    """Three real coordinates (s, q_r, q_t) for each element, which conserve its energy to first order.

    With θ_p = a_p e^{jφ_p} on side p, they stand for  Δθ_p = √M e^{jφ_p} (t_p s + j q_p),  where t = (−a_t, a_r).
    So s shifts energy between the sides, and q_p turns a side's phase. `phasor` is e^{jφ}, and `tangent` is t.
    """

    def __init__(self, theta: Tensor) -> None:
        amplitude = (power(theta) + 1e-12).sqrt()
        self.phasor = theta * amplitude.reciprocal()
        self.tangent = torch.stack([-amplitude[:, :, 1], amplitude[:, :, 0]], 2)
        self.scale = math.sqrt(theta.shape[-1])

    def coordinates_of(self, change: Tensor) -> Tensor:
        """Δθ [B, H, 2, M] → [B, H, 3 M]."""
        aligned = change * self.phasor.conj()
        return torch.cat([(aligned.real * self.tangent).sum(2), aligned.imag.flatten(2)], -1) / self.scale

    def change_for(self, coordinates: Tensor) -> Tensor:
        """[B, H, 3 M] → Δθ [B, H, 2, M]."""
        shift, turns = (coordinates * self.scale).unflatten(-1, (3, -1)).tensor_split([1], 2)
        return self.phasor * torch.complex(self.tangent * shift, turns)


def _theta_rows(problem: Problem, model: _Model, frame: _Frame) -> list[Tensor]:
    """The rows' entries for s, q_r and q_t, each [B, H, I, M].

    For a user on side p, let  z_m = √M e^{jφ_pm} conj(g_km) Σ_c mix_c (F w_c)_m.  The row's function then changes by
    Σ_m Re(z_m) t_pm s_m − Im(z_m) q_pm, and the other side's q has no effect.
    """
    sides = problem.side[:, None].expand(-1, model.user.shape[1], -1)
    row_side = sides.gather(2, model.user)
    aligned = problem.outgoing[:, None] * frame.scale * _select(frame.phasor, sides)
    z = (model.mix @ model.incident) * _select(aligned, model.user)
    transmits = row_side[..., None].to(model.ridge.dtype)
    return [z.real * _select(frame.tangent, row_side), z.imag * (transmits - 1), z.imag * -transmits]


def _beam_rows(problem: Problem, model: _Model) -> Tensor:
    """The rows' entries [B, H, I, 2 C N] for the beams: conj(mix_c h_k) beam_scale_c, as pairs of real numbers.

    The beams are scaled back to the budget after the step, so to a user a longer beam means more noise. The SINRs'
    rows therefore lose  w_c beam_scale_c / (interference + noise).
    """
    scaled_mix = (model.mix * model.beam_scale[:, :, None]).conj()
    rows = scaled_mix[..., None] * _select(model.combined.conj(), model.user)[..., None, :]
    noise_share = pad(model.inverse_interference, (0, model.user.shape[-1] - problem.users))[..., None]
    lengthening = torch.view_as_real(model.beams * model.beam_scale[..., None]).flatten(2)[:, :, None]
    return torch.addcmul(torch.view_as_real(rows).flatten(3), noise_share, lengthening, value=-1)


def _select(values: Tensor, index: Tensor) -> Tensor:
    """values[b, h, index[b, h, i]]: [B, H, X, Y] and [B, H, I] → [B, H, I, Y]."""
    draws, candidates = (torch.arange(size, device=index.device) for size in index.shape[:2])
    return values[draws[:, None, None], candidates[:, None], index]


def _maximise(rows: Tensor, momentum: Tensor, target: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """δ = v + Rᵀy and y, where (R Rᵀ + diag(ridge)) y = target − R v. A system that is not definite gives y = 0."""

    def along_rows(vector: Tensor) -> Tensor:
        return (rows @ vector[..., None])[..., 0]

    with torch.no_grad():
        matrix = rows @ rows.mT
        matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + JITTER).add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        y = torch.cholesky_solve((target - along_rows(momentum))[..., None], factor)[..., 0]
        y = torch.where(failed[..., None] == 0, y, 0)
    step = momentum + (y[:, :, None] @ rows)[:, :, 0]
    if not (step.requires_grad or target.requires_grad or ridge.requires_grad):
        return step, y
    # The solution's gradient is that of one step of refinement, which is far cheaper than the factorisation's.
    ridge = ridge + JITTER * torch.linalg.vector_norm(rows, dim=-1).square()
    residual = target - along_rows(step) - ridge * y
    change = torch.cholesky_solve((residual - residual.detach())[..., None], factor).nan_to_num(0)
    return step + (change.mT @ rows.detach())[:, :, 0], y + change[..., 0]
