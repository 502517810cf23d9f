"""The heuristic start's closed-form updates. `Updates` is the reference, and gives the equations."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.compiler import Kernel, inline, part
from starnet.kernels.language.arithmetic import power
from starnet.kernels.language.cholesky import factor_covariance, solve_covariance
from starnet.kernels.language.grids import load, numbers, store
from starnet.kernels.language.lanes import Real, conj, sqrt, where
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
    row: Annotated[Grid, "complex N"]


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
    (users, elements), (clusters, antennas) = draw.outgoing.shape, candidate.beams.shape
    for m in range(elements):
        candidate.gradient[0, m], candidate.gradient[1, m] = 0.0, 0.0
    for k in range(users):
        for n in range(antennas):
            total = 0j
            for c in range(clusters):
                total += candidate.received_gradient[k, c] * conj(candidate.beams[c, n])
            candidate.row[n] = total
        for m in range(elements):
            total = 0j
            for n in range(antennas):
                total += candidate.row[n] * conj(draw.incoming[m, n])
            total = total * conj(draw.outgoing[k, m])
            candidate.gradient[0, m] += total * (draw.sides[0, m] * (1.0 - draw.side[k]))
            candidate.gradient[1, m] += total * (draw.sides[1, m] * draw.side[k])
    size = TINY
    for m in range(elements):
        size += power(candidate.gradient[0, m]) + power(candidate.gradient[1, m])
    return 1.0 / sqrt(size)


@part
def _update_theta(draw: HeuristicDraw, candidate: Candidate, step: Real, keep: float, momentum: float) -> None:
    """A step along the gradient, with momentum; then the combined channels."""
    (users, elements), antennas, theta = draw.outgoing.shape, candidate.row.shape[0], candidate.theta
    for m in range(elements):
        r = theta[0, m] * keep + candidate.gradient[0, m] * step + (theta[0, m] - candidate.before[0, m]) * momentum
        t = theta[1, m] * keep + candidate.gradient[1, m] * step + (theta[1, m] - candidate.before[1, m]) * momentum
        lit = power(r) + power(t) > 1e-24
        r, t = where(lit, r, draw.sides[0, m]), where(lit, t, draw.sides[1, m])
        scale = 1.0 / sqrt(power(r) + power(t))
        r, t = r * scale, t * scale
        candidate.before[0, m], candidate.before[1, m] = (theta[0, m], theta[1, m]) if keep else (r, t)
        theta[0, m], theta[1, m] = r, t
    for k in range(users):
        behind = draw.side[k] > 0
        for m in range(elements):
            candidate.gradient[0, m] = draw.outgoing[k, m] * where(behind, theta[1, m], theta[0, m])
        for n in range(antennas):
            total = 0j
            for m in range(elements):
                total += candidate.gradient[0, m] * draw.incoming[m, n]
            candidate.combined[k, n] = total + draw.direct[k, n] if draw.direct.shape[1] else total


@part
def _receive(draw: HeuristicDraw, candidate: Candidate) -> None:
    for k in range(candidate.received.shape[0]):
        signal, interference = FLOOR, 1.0
        for c in range(candidate.received.shape[1]):
            received = 0j
            for n in range(candidate.row.shape[0]):
                received += candidate.combined[k, n] * candidate.beams[c, n]
            candidate.received[k, c] = received
            signal += power(received) * draw.member[k, c]
            interference += power(received) * (1.0 - draw.member[k, c])
        candidate.signal[k], candidate.interference[k] = signal, interference


@part
def _update_beams(draw: HeuristicDraw, candidate: Candidate) -> None:
    """New beams, with power in proportion to each cluster's priorities."""
    (users, clusters), antennas, row = candidate.received.shape, candidate.row.shape[0], candidate.row
    total_priority, noise = 0.0, 0.0
    for k in range(users):
        candidate.multiplier[k], size = candidate.priority[k] / candidate.interference[k], 0.0
        for n in range(antennas):
            size += power(candidate.combined[k, n])
        total_priority, noise = (
            total_priority + candidate.priority[k],
            noise + candidate.multiplier[k] * (1.0 + 1e-6 * size),
        )
    factor_covariance(candidate.combined, candidate.multiplier, noise, candidate.factor)
    for k in range(users):
        candidate.multiplier[k] += _signal_weight(candidate, k)
    for c in range(clusters):
        share, size = 0.0, TINY
        for k in range(users):
            share += candidate.priority[k] * draw.member[k, c]
            candidate.received_gradient[k, c] = candidate.received[k, c] * (draw.member[k, c] * candidate.multiplier[k])
        for i in range(antennas):
            total = 0j
            for k in range(users):
                total += conj(candidate.combined[k, i]) * candidate.received_gradient[k, c]
            row[i] = total
        solve_covariance(candidate.factor, row)
        for n in range(antennas):
            size += power(row[n])
        scale = sqrt(share / (total_priority * size))
        for n in range(antennas):
            candidate.beams[c, n] = row[n] * scale
    _receive(draw, candidate)


@part
def _run(draw: HeuristicDraw, candidate: Candidate, rules: UpdateSchedule) -> None:
    (users, clusters), elements = candidate.received.shape, candidate.theta.shape[1]
    for m in range(elements):
        candidate.theta[0, m], candidate.theta[1, m], candidate.before[0, m], candidate.before[1, m] = (
            0.0,
            0.0,
            0.0,
            0.0,
        )
    for k in range(users):
        candidate.priority[k] = candidate.last_decoded[k] + 0.01
        for c in range(clusters):
            candidate.received_gradient[k, c] = draw.member[k, c] * candidate.priority[k] / sqrt(draw.strength[k])
    _update_theta(draw, candidate, _back_to_theta(draw, candidate), 0.0, rules.momentum)
    _receive(draw, candidate)
    _update_beams(draw, candidate)
    step = rules.first_step * math.sqrt(elements)
    for _ in range(rules.updates):
        for k in range(users):
            gain = candidate.signal[k] / candidate.interference[k]
            need = draw.demand[k] / gain
            target = (
                candidate.last_decoded[k] * draw.weight[k] * (gain + 0.01) / (gain + 1.0)
                + 1.3 * need / (1.0 + need)
                + 1e-4
            )
            candidate.priority[k] += rules.adaptation * (target - candidate.priority[k])
            own, other = _signal_weight(candidate, k), -candidate.priority[k] / candidate.interference[k]
            for c in range(clusters):
                candidate.received_gradient[k, c] = candidate.received[k, c] * where(draw.member[k, c] > 0, own, other)
        _update_theta(draw, candidate, step * _back_to_theta(draw, candidate), 1.0, rules.momentum)
        _update_beams(draw, candidate)
        step *= rules.decay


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
