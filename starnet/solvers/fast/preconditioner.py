"""Coordinates in which the objective is well conditioned, whatever the SINR and the rank of the channels.

In w and θ themselves, a step that spoils a beam's nulls costs about SINR times more than one that does not, so a
quasi-Newton method crawls. Here the variables are instead what the users should receive, y_kc, and a reference u_c.
At every θ the beams are their best fit,

    w_c = argmin ν ‖w − u_c‖² + Σ_k λ_k |h_k w − y_kc|² = u_c + A⁻¹ hᴴ Λ (y_c − h u_c),    A = ν I + hᴴ Λ h,

so the nulls follow the surface by themselves. λ_k = α_k / (interference + noise), with α_k the objective's gradient in
log Γ_k, and ν is the power budget's multiplier. Each variable is an offset from the value at an anchor, in units of
the objective's curvature there. Any beams can be reached, so this changes the path and never the optimum.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from starnet.core.batch import power
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import combined_channels, noise_power, signal_and_interference

# Each α_k, as a share of their sum, is raised by this over K, since a user who does not matter yet soon may.
PRIORITY_FLOOR = 0.2
# ν is raised by this share of Tr hᴴ Λ h, which keeps A solvable in single precision.
RELATIVE_RIDGE = 1e-6
# The offsets' unit, relative to that of θ.
OFFSET_SCALE = 0.6
# The first step is this times M / Σ α_k times the gradient: Newton's step, if the curvature is as estimated.
NEWTON_STEP = 0.3


@dataclass(frozen=True, eq=False)
class Anchor:
    """All with the leading axes [B, S]. Beams are raw here, as they are before they are scaled to their power.

    beams, beam_scale: [C, N] and [C, 1], u at no offset and the offset's unit
    received, received_scale: [K, C], the same for y
    multiplier, ridge: [1, K] and [N, N], λ and ν I
    gain: [1, 1] or None, the factor by which the surface amplifies
    priority: [1], Σ α_k
    """

    beams: Tensor
    beam_scale: Tensor
    received: Tensor
    received_scale: Tensor
    multiplier: Tensor
    ridge: Tensor
    gain: Tensor | None
    priority: Tensor

    @classmethod
    def at(cls, problem: Problem, point: Point, level: Tensor, theta: Tensor, priorities: Tensor) -> "Anchor":
        """level: [C, 1], the point's beams over the raw ones. theta: before any gain. priorities: [K], α."""
        combined, noise = combined_channels(problem, point.theta), noise_power(problem, point.theta)
        received = combined @ point.beams.mT
        signal, interference = signal_and_interference(problem, point, received)
        total = priorities.relu().sum(-1, keepdim=True) + 1e-9
        multiplier = (priorities.relu() / total + PRIORITY_FLOOR / problem.users) / (interference + noise)
        ridge = (multiplier * noise).sum(-1) / power(point.beams).sum((-2, -1))
        ridge = (ridge + RELATIVE_RIDGE * (multiplier * power(combined).sum(-1)).sum(-1))[..., None, None]
        # A user's own signal may change by its own size, and interference by that of the interference and noise.
        wanted = 1 + (signal / (interference + noise))[..., None] * ~problem.interferes
        unit = OFFSET_SCALE / math.sqrt(problem.elements) / level
        gain = None
        if point.theta is not theta:
            gain = (power(point.theta).sum((-2, -1), True) / power(theta).sum((-2, -1), True)).sqrt()
        return cls(
            point.beams / level,
            unit * ridge.rsqrt(),
            received / level.mT,
            unit.mT * (wanted / multiplier[..., None]).sqrt(),
            multiplier[..., None, :].to(combined.dtype),
            ridge * torch.eye(problem.antennas, dtype=combined.dtype, device=problem.device),
            gain,
            total,
        )

    def fit(self, combined: Tensor, beam_offset: Tensor, received_offset: Tensor) -> Tensor:
        """The raw beams [C, N] for the channels h [K, N]."""
        reference = self.beams + self.beam_scale * beam_offset
        residual = self.received + self.received_scale * received_offset - combined @ reference.mT
        weighted = combined.mH * self.multiplier
        return reference + torch.linalg.solve_ex(weighted @ combined + self.ridge, weighted @ residual).result.mT
