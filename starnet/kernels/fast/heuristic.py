"""The heuristic start's closed-form updates. `Updates` is the reference, and gives the equations."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.compiler import Kernel
from starnet.kernels.fast.channels import combine, combine_adjoint
from starnet.kernels.language.arithmetic import power
from starnet.kernels.language.cholesky import factor_covariance, solve_covariance
from starnet.kernels.language.grids import load, numbers, store
from starnet.kernels.language.lanes import Real, sqrt, where
from starnet.kernels.language.parts import inline, part
from starnet.kernels.language.products import CONJUGATE_RIGHT, TRANSPOSE_LEFT, TRANSPOSE_RIGHT, multiply
from starnet.kernels.records import Grid

FLOOR = 1e-8
TINY = 1e-19


class HeuristicDraw(NamedTuple):
    """The direct link has D = N antennas, or none."""

    whole: Grid
    incoming: Annotated[Grid, "complex M N"]
    outgoing: Annotated[Grid, "complex K M"]
    direct: Annotated[Grid, "complex K D"]
    side: Annotated[Grid, "real K"]
    member: Annotated[Grid, "real K C"]
    sides: Annotated[Grid, "real 2 M"]
    strength: Annotated[Grid, "real K"]
    demand: Annotated[Grid, "real K"]
    weight: Annotated[Grid, "real K"]


class Candidate(NamedTuple):
    """`last_decoded` and `beams` go in; `beams` and `theta` come out."""

    whole: Grid
    last_decoded: Annotated[Grid, "real K"]
    beams: Annotated[Grid, "complex C N"]
    theta: Annotated[Grid, "complex 2 M"]
    before: Annotated[Grid, "complex 2 M"]
    gradient: Annotated[Grid, "complex 2 M"]
    combined: Annotated[Grid, "complex K N"]
    received: Annotated[Grid, "complex K C"]
    received_gradient: Annotated[Grid, "complex K C"]
    priority: Annotated[Grid, "real K"]
    signal: Annotated[Grid, "real K"]
    interference: Annotated[Grid, "real K"]
    multiplier: Annotated[Grid, "real K"]
    factor: Annotated[Grid, "complex N N"]
    combined_gradient: Annotated[Grid, "complex K N"]
    tile: Annotated[Grid, "complex K T"]


class UpdateSchedule(NamedTuple):
    updates: int
    first_step: float
    decay: float
    momentum: float
    adaptation: float


@inline
def _signal_weight(candidate: Candidate, k: int) -> Real:
    return candidate.priority[k] / (candidate.signal[k] + 0.01 * candidate.interference[k])


@part
def _back_to_theta(draw: HeuristicDraw, candidate: Candidate) -> Real:
    """The gradient in θ of Σ_kc Re(conj(wanted_kc) h_k w_c); returns the factor that gives it unit length."""
    gradient = candidate.gradient
    multiply(candidate.combined_gradient, candidate.received_gradient, candidate.beams, CONJUGATE_RIGHT)
    combine_adjoint(draw.incoming, draw.outgoing, draw.side, candidate.combined_gradient, candidate.tile, gradient)
    size = TINY
    for side in range(2):
        for m in range(gradient.shape[1]):
            gradient[side, m] *= draw.sides[side, m]
            size += power(gradient[side, m])
    return 1.0 / sqrt(size)


@part
def _update_theta(draw: HeuristicDraw, own: Candidate, step: Real, keep: float, momentum: float) -> None:
    """A step along the gradient, with momentum; then the combined channels."""
    theta, before, gradient = own.theta, own.before, own.gradient
    for m in range(theta.shape[1]):
        r = theta[0, m] * keep + gradient[0, m] * step + (theta[0, m] - before[0, m]) * momentum
        t = theta[1, m] * keep + gradient[1, m] * step + (theta[1, m] - before[1, m]) * momentum
        nonzero = power(r) + power(t) > 1e-24
        r, t = where(nonzero, r, draw.sides[0, m]), where(nonzero, t, draw.sides[1, m])
        scale = 1.0 / sqrt(power(r) + power(t))
        r, t = r * scale, t * scale
        before[0, m], before[1, m] = (theta[0, m], theta[1, m]) if keep else (r, t)
        theta[0, m], theta[1, m] = r, t
    combine(draw.incoming, draw.outgoing, draw.side, theta, own.tile, own.combined)
    for k in range(draw.direct.shape[0]):
        for n in range(draw.direct.shape[1]):
            own.combined[k, n] += draw.direct[k, n]


@part
def _receive(draw: HeuristicDraw, own: Candidate) -> None:
    multiply(own.received, own.combined, own.beams, TRANSPOSE_RIGHT)
    for k in range(own.received.shape[0]):
        signal, interference = FLOOR, 1.0
        for c in range(own.received.shape[1]):
            signal += power(own.received[k, c]) * draw.member[k, c]
            interference += power(own.received[k, c]) * (1.0 - draw.member[k, c])
        own.signal[k], own.interference[k] = signal, interference


@part
def _update_beams(draw: HeuristicDraw, own: Candidate) -> None:
    """New beams, with power in proportion to each cluster's priorities."""
    (users, clusters), antennas = own.received.shape, own.beams.shape[1]
    total_priority, noise = 0.0, 0.0
    for k in range(users):
        own.multiplier[k], size = own.priority[k] / own.interference[k], 0.0
        for n in range(antennas):
            size += power(own.combined[k, n])
        total_priority += own.priority[k]
        noise += own.multiplier[k] * (1.0 + 1e-6 * size)
        weight = own.multiplier[k] + _signal_weight(own, k)
        for c in range(clusters):
            own.received_gradient[k, c] = own.received[k, c] * (draw.member[k, c] * weight)
    factor_covariance(own.combined, own.multiplier, noise, own.factor)
    multiply(own.beams, own.received_gradient, own.combined, TRANSPOSE_LEFT | CONJUGATE_RIGHT)
    for c in range(clusters):
        solve_covariance(own.factor, own.beams[c])
        share, size = 0.0, TINY
        for k in range(users):
            share += own.priority[k] * draw.member[k, c]
        for n in range(antennas):
            size += power(own.beams[c, n])
        scale = sqrt(share / (total_priority * size))
        for n in range(antennas):
            own.beams[c, n] *= scale


@part
def _start(draw: HeuristicDraw, own: Candidate) -> None:
    """The first priorities, and the weights that match θ to the first beams."""
    for side in range(2):
        for m in range(own.theta.shape[1]):
            own.theta[side, m], own.before[side, m] = 0.0, 0.0
    for k in range(own.received.shape[0]):
        own.priority[k] = own.last_decoded[k] + 0.01
        for c in range(own.received.shape[1]):
            own.received_gradient[k, c] = draw.member[k, c] * own.priority[k] / sqrt(draw.strength[k])


@part
def _update_priorities(draw: HeuristicDraw, own: Candidate, adaptation: float) -> None:
    """And with them the gradient in the received signals."""
    for k in range(own.received.shape[0]):
        sinr = own.signal[k] / own.interference[k]
        required, last = draw.demand[k] / sinr, own.last_decoded[k] * draw.weight[k]
        target = last * (sinr + 0.01) / (sinr + 1.0) + 1.3 * required / (1.0 + required) + 1e-4
        own.priority[k] += adaptation * (target - own.priority[k])
        wanted, other = _signal_weight(own, k), -own.priority[k] / own.interference[k]
        for c in range(own.received.shape[1]):
            own.received_gradient[k, c] = own.received[k, c] * where(draw.member[k, c] > 0, wanted, other)


@part
def _run(draw: HeuristicDraw, own: Candidate, rules: UpdateSchedule) -> None:
    """Update 0 replaces θ by its gradient; the others step along it."""
    _start(draw, own)
    step = 1.0
    for update in range(rules.updates + 1):
        if update:
            step = step * rules.decay if update > 1 else rules.first_step * math.sqrt(own.theta.shape[1])
            _receive(draw, own)
            _update_priorities(draw, own, rules.adaptation)
        _update_theta(draw, own, step * _back_to_theta(draw, own), 1.0 if update else 0.0, rules.momentum)
        if not update:
            _receive(draw, own)
        _update_beams(draw, own)


@Kernel
def heuristic(
    draw: HeuristicDraw,
    candidate: Candidate,
    rules: UpdateSchedule,
    draws: Annotated[np.ndarray, HeuristicDraw],
    candidates: Annotated[np.ndarray, Candidate],
    first: int,
    last: int,
) -> None:
    """Rows `first` to `last` of candidates, each the first three fields of a `Candidate`, are updated in place."""
    starts, lanes = len(candidates) // len(draws), numbers(candidate.whole)[1]
    for group in range(first, last, lanes):
        for lane in range(lanes):
            row = min(group + lane, last - 1)
            if group == first or row // starts != (group + lane - lanes) // starts:
                load(draw.whole, lane, draws, row // starts)
            load(candidate.whole, lane, candidates, row)
        _run(draw, candidate, rules)
        for lane in range(min(lanes, last - group)):
            store(candidate.whole, lane, candidates, group + lane)
