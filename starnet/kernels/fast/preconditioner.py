"""Beams from offsets to an anchor. `solvers.fast.preconditioner` is the reference, and gives the equations."""

from typing import NamedTuple

from starnet.kernels.fast.records import AscentDraw, BeamFit, Position, PowerAllocation, Signals
from starnet.kernels.language.arithmetic import larger, power
from starnet.kernels.language.cholesky import factor_covariance, solve_covariance
from starnet.kernels.language.lanes import Real, sqrt, where
from starnet.kernels.language.parts import part
from starnet.kernels.language.products import (
    ACCUMULATE,
    CONJUGATE_RIGHT,
    TRANSPOSE_LEFT,
    TRANSPOSE_RIGHT,
    multiply,
)
from starnet.kernels.records import Grid


class Metric(NamedTuple):
    """The reference's constants, and whether the round is preconditioned at all."""

    preconditioned: bool
    priority_floor: float
    relative_ridge: float
    offset_scale: float


@part
def set_anchor(
    draw: AscentDraw, signals: Signals, by_sinr: Grid, allocation: PowerAllocation, metric: Metric, anchor: BeamFit
) -> Real:
    """From an evaluation at the anchor's beams. Returns the sum of the users' priorities."""
    (users, clusters), antennas = signals.received.shape, signals.beams.shape[1]
    total, noise, strength = 1e-9, 0.0, 0.0
    for k in range(users):
        total += larger(by_sinr[k] * signals.sinr[k], 0.0)
    unit = metric.offset_scale / sqrt(0.0 * total + draw.outgoing.shape[1])
    for k in range(users):
        priority = larger(by_sinr[k] * signals.sinr[k], 0.0) / total + metric.priority_floor / users
        anchor.multiplier[k] = priority / signals.disturbance[k]
        noise += anchor.multiplier[k] * signals.noise[k]
        for n in range(antennas):
            strength += anchor.multiplier[k] * power(signals.combined[k, n])
        for c in range(clusters):
            level = where(draw.second_slot[c] > 0, allocation.level[1], allocation.level[0])
            wanted = 1.0 + signals.sinr[k] * (1.0 - draw.interferes[k, c])
            anchor.received_scale[k, c] = unit * sqrt(wanted / anchor.multiplier[k]) / level
    anchor.ridge[0] = noise / (allocation.sent[0] + allocation.sent[1]) + metric.relative_ridge * strength
    for c in range(clusters):
        level = where(draw.second_slot[c] > 0, allocation.level[1], allocation.level[0])
        anchor.beam_scale[c] = unit / (sqrt(anchor.ridge[0]) * level)
    anchor.gain[0] = signals.gain[0]
    multiply(anchor.received, signals.combined, anchor.beams, TRANSPOSE_RIGHT)
    return total


@part
def fit_beams(anchor: BeamFit, at: Position, preconditioned: bool) -> None:
    """`anchor.fitted` = u + A⁻¹ hᴴ Λ (y − h u), with h in `anchor.combined`. Without the preconditioner it is u."""
    (users, clusters), antennas = at.received.shape, at.beams.shape[1]
    for c in range(clusters):
        for n in range(antennas):
            anchor.fitted[c, n] = anchor.beams[c, n] + at.beams[c, n] * anchor.beam_scale[c]
    if not preconditioned:
        return
    multiply(anchor.residual, anchor.combined, anchor.fitted, TRANSPOSE_RIGHT)
    for k in range(users):
        for c in range(clusters):
            target = anchor.received[k, c] + at.received[k, c] * anchor.received_scale[k, c]
            anchor.residual[k, c] = (target - anchor.residual[k, c]) * anchor.multiplier[k]
    multiply(anchor.solved, anchor.residual, anchor.combined, TRANSPOSE_LEFT | CONJUGATE_RIGHT)
    factor_covariance(anchor.combined, anchor.multiplier, anchor.ridge[0], anchor.factor)
    for c in range(clusters):
        solve_covariance(anchor.factor, anchor.solved[c])
        for n in range(antennas):
            anchor.fitted[c, n] += anchor.solved[c, n]


@part
def fit_beams_adjoint(anchor: BeamFit, gradient: Position, by_channels: Grid, preconditioned: bool) -> None:
    """From ∇w in `gradient.beams` to the offsets' gradients, and to `by_channels`. With p = A⁻¹ ∇w:

    ∇u = ν p,    ∇y = Λ h p,    ∇h = Λ (y − h w) pᴴ − Λ h p wᴴ
    """
    (users, clusters), antennas = gradient.received.shape, gradient.beams.shape[1]
    if preconditioned:
        # The residual Λ (y − h u) becomes Λ (y − h w). `gradient.received` is scratch until it gets h p.
        multiply(gradient.received, anchor.combined, anchor.solved, TRANSPOSE_RIGHT)
        for k in range(users):
            for c in range(clusters):
                anchor.residual[k, c] -= gradient.received[k, c] * anchor.multiplier[k]
        for c in range(clusters):
            solve_covariance(anchor.factor, gradient.beams[c])
        multiply(by_channels, anchor.residual, gradient.beams, CONJUGATE_RIGHT)
        multiply(gradient.received, anchor.combined, gradient.beams, TRANSPOSE_RIGHT)
    for k in range(users):
        for c in range(clusters):
            by_target = gradient.received[k, c] * anchor.multiplier[k] if preconditioned else 0j
            anchor.residual[k, c], gradient.received[k, c] = -by_target, by_target * anchor.received_scale[k, c]
    if preconditioned:
        multiply(by_channels, anchor.residual, anchor.fitted, CONJUGATE_RIGHT | ACCUMULATE)
    for c in range(clusters):
        scale = anchor.beam_scale[c] * anchor.ridge[0] if preconditioned else anchor.beam_scale[c]
        for n in range(antennas):
            gradient.beams[c, n] *= scale
