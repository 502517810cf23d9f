"""The value at a position, and its gradient. `PenalisedObjective` is the reference."""

import math
from typing import NamedTuple

from starnet.kernels.compiler import merged, part
from starnet.kernels.fast.objectives import TINY, assess, compute_required_power, required_power_adjoint, set_targets
from starnet.kernels.fast.records import Allocation, AscentDraw, Coefficients, Hardware, Position, Signals, Weights
from starnet.kernels.fast.signals import compute_incident_field, compute_sinr, incident_field_adjoint, sinr_adjoint
from starnet.kernels.fast.surfaces import project, projection_adjoint
from starnet.kernels.language.arithmetic import LN2, exp2, inner, larger, power
from starnet.kernels.language.lanes import Real, sqrt, where
from starnet.kernels.records import Grid


class PenalisedObjective(NamedTuple):
    """`evaluate` reads `at` and writes `gradient`. It projects by `hardware`, and is attracted to `target`."""

    draw: AscentDraw
    terms: Weights
    hardware: Hardware
    target: Hardware
    at: Position
    gradient: Position
    coefficients: Coefficients
    nearest: Coefficients
    signals: Signals
    gradients: Signals
    allocation: Allocation


@part
def _scale_beams(draw: AscentDraw, at: Position, allocation: Allocation, beams: Grid) -> None:
    """Each slot's power and time, and the beams scaled to that power."""
    (clusters, antennas), unit = beams.shape, math.sqrt(at.theta.shape[1])
    first, second = TINY, TINY
    for c in range(clusters):
        size = 0.0
        for n in range(antennas):
            size += power(at.beams[c, n])
        first, second = first + size * (1.0 - draw.second_slot[c]), second + size * draw.second_slot[c]
    allocation.sent[0], allocation.sent[1] = where(first > TINY, 1.0, 0.0), where(second > TINY, 1.0, 0.0)
    for slot in range(at.savings.shape[0]):
        allocation.sent[slot] *= exp2(at.savings[slot] * at.savings[slot] * (-1.0 / (LN2 * unit * unit)))
    allocation.level[0], allocation.level[1] = sqrt(allocation.sent[0] / first), sqrt(allocation.sent[1] / second)
    for c in range(clusters):
        level = where(draw.second_slot[c] > 0, allocation.level[1], allocation.level[0])
        for n in range(antennas):
            beams[c, n] = at.beams[c, n] * level
    allocation.time[0], allocation.time[1] = 1.0, 1.0
    if at.odds.shape[0]:
        ahead = where(first > TINY, exp2(at.odds[0] * (0.5 / (LN2 * unit))), 0.0)
        behind = where(second > TINY, exp2(at.odds[0] * (-0.5 / (LN2 * unit))), 0.0)
        allocation.time[0], allocation.time[1] = ahead / (ahead + behind), behind / (ahead + behind)


@part
def _scale_beams_adjoint(
    draw: AscentDraw, at: Position, allocation: Allocation, beams: Grid, gradients: Grid, gradient: Position
) -> None:
    (clusters, antennas), unit = beams.shape, math.sqrt(at.theta.shape[1])
    first, second = 0.0, 0.0
    for c in range(clusters):
        outward = 0.0
        for n in range(antennas):
            outward += inner(beams[c, n], gradients[c, n])
        first, second = first + outward * (1.0 - draw.second_slot[c]), second + outward * draw.second_slot[c]
    for c in range(clusters):
        late = draw.second_slot[c] > 0
        level = where(late, allocation.level[1], allocation.level[0])
        outward = where(late, second, first) / larger(where(late, allocation.sent[1], allocation.sent[0]), 1e-36)
        for n in range(antennas):
            gradient.beams[c, n] = (gradients[c, n] - beams[c, n] * outward) * level
    for slot in range(at.savings.shape[0]):
        outward = (second if slot else first) + 2.0 * allocation.sent_gradient[slot] * allocation.sent[slot]
        gradient.savings[slot] = outward * at.savings[slot] * (-1.0 / (unit * unit))
    if at.odds.shape[0]:
        gradient.odds[0] = (
            (allocation.time_gradient[0] - allocation.time_gradient[1])
            * allocation.time[0]
            * allocation.time[1]
            * (1.0 / unit)
        )


@part
def _hold(terms: Weights, at: Position, gradient: Position) -> None:
    clusters, antennas = at.beams.shape
    for c in range(clusters if terms.hold_directions else 0):
        along, size = 0.0, 1e-30
        for n in range(antennas):
            along, size = along + inner(at.beams[c, n], gradient.beams[c, n]), size + power(at.beams[c, n])
        for n in range(antennas):
            gradient.beams[c, n] = at.beams[c, n] * (along / size)
    for m in range(at.theta.shape[1] if terms.hold_theta else 0):
        gradient.theta[0, m], gradient.theta[1, m] = 0.0, 0.0


@merged
def evaluate(penalised: PenalisedObjective, first: bool) -> Real:
    """What no variable can change is worked out only in a draw's `first` evaluation."""
    draw, terms, hardware, target, at, gradient, coefficients, nearest, signals, gradients, allocation = penalised
    elements = at.theta.shape[1]
    common = 0.0 * draw.budget[0]
    if at.variables.shape[0]:
        common = exp2(at.variables[0] * (1.0 / (LN2 * math.sqrt(elements))))
    _scale_beams(draw, at, allocation, signals.beams)
    project(hardware, draw.sides, at.theta, coefficients)
    gain = compute_incident_field(draw, signals, coefficients.theta)
    compute_sinr(draw, signals)
    timed = at.variables.shape[0] + at.odds.shape[0] > 0
    if first or timed:
        set_targets(draw, common, allocation)
    compute_required_power(draw, signals.sinr, allocation)
    value, common_gradient = assess(draw, terms, common, allocation)

    common_gradient += required_power_adjoint(draw, signals.sinr, common, allocation, gradients.sinr, timed)
    if at.variables.shape[0]:
        gradient.variables[0] = common_gradient * (1.0 / math.sqrt(elements))
    sinr_adjoint(draw, signals, gradients)
    incident_field_adjoint(draw, signals, gradients, gain)
    if terms.proximal_weight:
        project(target, draw.sides, coefficients.theta, nearest)
        for side in range(2):
            for m in range(elements):
                offset = coefficients.theta[side, m] - nearest.theta[side, m]
                value -= terms.proximal_weight * power(offset)
                gradients.theta[side, m] -= offset * (2.0 * terms.proximal_weight)
    projection_adjoint(hardware, at.theta, coefficients, gradients.theta, gradient.theta)
    _scale_beams_adjoint(draw, at, allocation, signals.beams, gradients.beams, gradient)
    _hold(terms, at, gradient)
    return value
