"""The penalised objective at a position, and its gradient. `solvers.fast.penalised` is the reference."""

import math
from typing import NamedTuple

from starnet.kernels.fast.channels import combine, combine_adjoint
from starnet.kernels.fast.objectives import TINY, assess, compute_required_power, required_power_adjoint, set_targets
from starnet.kernels.fast.preconditioner import fit_beams, fit_beams_adjoint
from starnet.kernels.fast.records import (
    AscentDraw,
    BeamFit,
    Coefficients,
    Hardware,
    Position,
    PowerAllocation,
    Signals,
    Weights,
)
from starnet.kernels.fast.signals import (
    add_amplifier_gradient,
    add_direct_link,
    amplify,
    amplify_adjoint,
    compute_sinr,
    sinr_adjoint,
)
from starnet.kernels.fast.surfaces import project, projection_adjoint
from starnet.kernels.language.arithmetic import LN2, exp2, inner, larger, power
from starnet.kernels.language.lanes import Real, sqrt, where
from starnet.kernels.language.parts import part
from starnet.kernels.records import Grid


class AscentState(NamedTuple):
    """`evaluate` reads `at` and writes `gradient`. It projects by `hardware`; the proximal term pulls to `target`."""

    draw: AscentDraw
    terms: Weights
    hardware: Hardware
    target: Hardware
    anchor: BeamFit
    at: Position
    gradient: Position
    coefficients: Coefficients
    nearest: Coefficients
    signals: Signals
    gradients: Signals
    allocation: PowerAllocation


@part
def _scale_beams(
    draw: AscentDraw, at: Position, raw: Grid, free: bool, allocation: PowerAllocation, beams: Grid
) -> None:
    """Each slot's power and time, and the raw beams scaled to that power. If the power is `free`, it is theirs."""
    (clusters, antennas), unit = beams.shape, math.sqrt(at.theta.shape[1])
    first, second = TINY, TINY
    for c in range(clusters):
        size = 0.0
        for n in range(antennas):
            size += power(raw[c, n])
        first, second = first + size * (1.0 - draw.second_slot[c]), second + size * draw.second_slot[c]
    allocation.sent[0] = first if free else where(first > TINY, 1.0, 0.0)
    allocation.sent[1] = where(second > TINY, 1.0, 0.0)
    for slot in range(at.savings.shape[0]):
        allocation.sent[slot] *= exp2(at.savings[slot] * at.savings[slot] * (-1.0 / (LN2 * unit * unit)))
    allocation.level[0], allocation.level[1] = sqrt(allocation.sent[0] / first), sqrt(allocation.sent[1] / second)
    for c in range(clusters):
        level = where(draw.second_slot[c] > 0, allocation.level[1], allocation.level[0])
        for n in range(antennas):
            beams[c, n] = raw[c, n] * level
    allocation.time[0], allocation.time[1] = 1.0, 1.0
    if at.odds.shape[0]:
        ahead = where(first > TINY, exp2(at.odds[0] * (0.5 / (LN2 * unit))), 0.0)
        behind = where(second > TINY, exp2(at.odds[0] * (-0.5 / (LN2 * unit))), 0.0)
        allocation.time[0], allocation.time[1] = ahead / (ahead + behind), behind / (ahead + behind)


@part
def _scale_beams_adjoint(
    draw: AscentDraw,
    at: Position,
    free: bool,
    allocation: PowerAllocation,
    beams: Grid,
    by_beams: Grid,
    gradient: Position,
) -> None:
    """Scaling to a set power removes the gradient's radial part, which moves the savings instead."""
    (clusters, antennas), unit = beams.shape, math.sqrt(at.theta.shape[1])
    first, second = 0.0, 0.0
    for c in range(clusters):
        radial = 0.0
        for n in range(antennas):
            radial += inner(beams[c, n], by_beams[c, n])
        first, second = first + radial * (1.0 - draw.second_slot[c]), second + radial * draw.second_slot[c]
    for c in range(clusters):
        late = draw.second_slot[c] > 0
        level = where(late, allocation.level[1], allocation.level[0])
        radial = where(late, second, first) / larger(where(late, allocation.sent[1], allocation.sent[0]), 1e-36)
        if free:
            radial = -2.0 * allocation.sent_gradient[0]
        for n in range(antennas):
            gradient.beams[c, n] = (by_beams[c, n] - beams[c, n] * radial) * level
    for slot in range(at.savings.shape[0]):
        radial = (second if slot else first) + 2.0 * allocation.sent_gradient[slot] * allocation.sent[slot]
        gradient.savings[slot] = radial * at.savings[slot] * (-1.0 / (unit * unit))
    if at.odds.shape[0]:
        by_time = allocation.time_gradient[0] - allocation.time_gradient[1]
        gradient.odds[0] = by_time * allocation.time[0] * allocation.time[1] * (1.0 / unit)


@part
def _hold(directions: bool, theta: bool, beams: Grid, gradient: Position) -> None:
    """Removes the gradient's parts in what may not move."""
    clusters, antennas = beams.shape
    for c in range(clusters if directions else 0):
        along, size = 0.0, 1e-30
        for n in range(antennas):
            along, size = along + inner(beams[c, n], gradient.beams[c, n]), size + power(beams[c, n])
        for n in range(antennas):
            gradient.beams[c, n] = beams[c, n] * (along / size)
    for m in range(gradient.theta.shape[1] if theta else 0):
        gradient.theta[0, m], gradient.theta[1, m] = 0.0, 0.0


@part
def _proximal_term(weight: float, theta: Grid, nearest: Grid, by_theta: Grid) -> Real:
    """weight · ‖θ − nearest‖², whose gradient is taken off `by_theta`."""
    distance = 0.0
    for side in range(2):
        for m in range(theta.shape[1]):
            offset = theta[side, m] - nearest[side, m]
            distance += power(offset)
            by_theta[side, m] -= offset * (2.0 * weight)
    return weight * distance


@part
def _join_paths(anchor: BeamFit, gain: Real, preconditioned: bool, gradients: Signals) -> None:
    """The channels through the surface act on the SINRs at the amplifier's gain, and on the fit at the anchor's."""
    for k in range(gradients.reflected.shape[0]):
        for n in range(gradients.reflected.shape[1]):
            by_fit = gradients.reflected[k, n] * anchor.gain[0] if preconditioned else 0j
            gradients.reflected[k, n] = gradients.combined[k, n] * gain + by_fit


@part
def evaluate(here: AscentState, preconditioned: bool, fresh: bool, only_to_sinr: bool) -> Real:
    """What no variable changes is worked out only for a `fresh` draw. An anchor needs the gradient `only_to_sinr`."""
    draw, terms, hardware, target, anchor, at, gradient, coefficients, nearest, signals, gradients, allocation = here
    theta, active, unit = coefficients.theta, draw.amplifier.shape[0] > 0, math.sqrt(at.theta.shape[1])
    timed, common = at.variables.shape[0] + at.odds.shape[0] > 0, 0.0 * draw.budget[0]
    if at.variables.shape[0]:
        common = exp2(at.variables[0] * (1.0 / (LN2 * unit)))

    project(hardware, draw.sides, at.theta, coefficients)
    combine(draw.incoming, draw.outgoing, draw.side, theta, signals.tile, signals.reflected)
    add_direct_link(draw, signals.reflected, anchor.gain[0], anchor.combined)
    fit_beams(anchor, at, preconditioned)
    _scale_beams(draw, at, anchor.fitted, terms.free_power, allocation, signals.beams)
    if active:
        amplify(draw, theta, signals)
    add_direct_link(draw, signals.reflected, signals.gain[0], signals.combined)
    compute_sinr(draw, signals)
    if fresh or timed:
        set_targets(draw, common, allocation)
    compute_required_power(draw, signals.sinr, allocation)
    value, by_common = assess(draw, terms, common, allocation)

    by_common += required_power_adjoint(draw, signals.sinr, common, allocation, gradients.sinr, timed)
    if only_to_sinr:
        return value
    if at.variables.shape[0]:
        gradient.variables[0] = by_common * (1.0 / unit)
    sinr_adjoint(draw, signals, gradients)
    if active:
        amplify_adjoint(draw, theta, signals, gradients)
    _scale_beams_adjoint(draw, at, terms.free_power, allocation, signals.beams, gradients.beams, gradient)
    fit_beams_adjoint(anchor, gradient, gradients.reflected, preconditioned)
    _join_paths(anchor, signals.gain[0], preconditioned, gradients)
    combine_adjoint(draw.incoming, draw.outgoing, draw.side, gradients.reflected, signals.tile, gradients.theta)
    if active:
        add_amplifier_gradient(draw, theta, signals, gradients)
    if terms.proximal_weight:
        project(target, draw.sides, theta, nearest)
        value -= _proximal_term(terms.proximal_weight, theta, nearest.theta, gradients.theta)
    projection_adjoint(hardware, at.theta, coefficients, gradients.theta, gradient.theta)
    _hold(terms.hold_directions, terms.hold_theta, anchor.beams, gradient)
    return value
