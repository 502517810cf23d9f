"""The heuristic start's closed-form updates. `Updates` is the reference, and gives the equations."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.compiler import Kernel, inline, part
from starnet.kernels.language.arithmetic import power
from starnet.kernels.language.cholesky import factor_covariance, solve_covariance
from starnet.kernels.language.grids import Grid, load, numbers, store
from starnet.kernels.language.lanes import Real, conj, sqrt, where

FLOOR = 1e-8
TINY = 1e-19


class Draw(NamedTuple):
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


class Head(NamedTuple):
    """`leaders` and `beams` go in; `beams` and `theta` come out."""

    whole: Grid
    leaders: Annotated[Grid, "real K"]
    beams: Annotated[Grid, "complex C N"]
    theta: Annotated[Grid, "complex 2 M"]
    before: Annotated[Grid, "complex 2 M"]
    slope: Annotated[Grid, "complex 2 M"]
    combined: Annotated[Grid, "complex K N"]
    heard: Annotated[Grid, "complex K C"]
    wanted: Annotated[Grid, "complex K C"]
    priority: Annotated[Grid, "real K"]
    signal: Annotated[Grid, "real K"]
    interference: Annotated[Grid, "real K"]
    price: Annotated[Grid, "real K"]
    factor: Annotated[Grid, "complex N N"]
    row: Annotated[Grid, "complex N"]


class Rules(NamedTuple):
    updates: int
    first_step: float
    decay: float
    momentum: float
    adaptation: float


@inline
def _reward(head: Head, k: int) -> Real:
    return head.priority[k] / (head.signal[k] + 0.01 * head.interference[k])


@part
def _pull(draw: Draw, head: Head) -> Real:
    """The slope in θ of Σ_kc Re(conj(wanted_kc) h_k w_c); returns the factor that gives it unit length."""
    (users, elements), (clusters, antennas) = draw.outgoing.shape, head.beams.shape
    for m in range(elements):
        head.slope[0, m], head.slope[1, m] = 0.0, 0.0
    for k in range(users):
        for n in range(antennas):
            total = 0j
            for c in range(clusters):
                total += head.wanted[k, c] * conj(head.beams[c, n])
            head.row[n] = total
        for m in range(elements):
            total = 0j
            for n in range(antennas):
                total += head.row[n] * conj(draw.incoming[m, n])
            total = total * conj(draw.outgoing[k, m])
            head.slope[0, m] += total * (draw.sides[0, m] * (1.0 - draw.side[k]))
            head.slope[1, m] += total * (draw.sides[1, m] * draw.side[k])
    size = TINY
    for m in range(elements):
        size += power(head.slope[0, m]) + power(head.slope[1, m])
    return 1.0 / sqrt(size)


@part
def _move(draw: Draw, head: Head, step: Real, keep: float, momentum: float) -> None:
    """A step along the slope, with momentum; then the combined channels."""
    (users, elements), antennas, theta = draw.outgoing.shape, head.row.shape[0], head.theta
    for m in range(elements):
        r = theta[0, m] * keep + head.slope[0, m] * step + (theta[0, m] - head.before[0, m]) * momentum
        t = theta[1, m] * keep + head.slope[1, m] * step + (theta[1, m] - head.before[1, m]) * momentum
        lit = power(r) + power(t) > 1e-24
        r, t = where(lit, r, draw.sides[0, m]), where(lit, t, draw.sides[1, m])
        scale = 1.0 / sqrt(power(r) + power(t))
        r, t = r * scale, t * scale
        head.before[0, m], head.before[1, m] = (theta[0, m], theta[1, m]) if keep else (r, t)
        theta[0, m], theta[1, m] = r, t
    for k in range(users):
        behind = draw.side[k] > 0
        for m in range(elements):
            head.slope[0, m] = draw.outgoing[k, m] * where(behind, theta[1, m], theta[0, m])
        for n in range(antennas):
            total = 0j
            for m in range(elements):
                total += head.slope[0, m] * draw.incoming[m, n]
            head.combined[k, n] = total + draw.direct[k, n] if draw.direct.shape[1] else total


@part
def _listen(draw: Draw, head: Head) -> None:
    for k in range(head.heard.shape[0]):
        signal, interference = FLOOR, 1.0
        for c in range(head.heard.shape[1]):
            heard = 0j
            for n in range(head.row.shape[0]):
                heard += head.combined[k, n] * head.beams[c, n]
            head.heard[k, c] = heard
            signal += power(heard) * draw.member[k, c]
            interference += power(heard) * (1.0 - draw.member[k, c])
        head.signal[k], head.interference[k] = signal, interference


@part
def _aim(draw: Draw, head: Head) -> None:
    """New beams, with power in proportion to each cluster's priorities."""
    (users, clusters), antennas, row = head.heard.shape, head.row.shape[0], head.row
    everyone, noise = 0.0, 0.0
    for k in range(users):
        head.price[k], size = head.priority[k] / head.interference[k], 0.0
        for n in range(antennas):
            size += power(head.combined[k, n])
        everyone, noise = everyone + head.priority[k], noise + head.price[k] * (1.0 + 1e-6 * size)
    factor_covariance(head.combined, head.price, noise, head.factor)
    for k in range(users):
        head.price[k] += _reward(head, k)
    for c in range(clusters):
        claim, size = 0.0, TINY
        for k in range(users):
            claim += head.priority[k] * draw.member[k, c]
            head.wanted[k, c] = head.heard[k, c] * (draw.member[k, c] * head.price[k])
        for i in range(antennas):
            total = 0j
            for k in range(users):
                total += conj(head.combined[k, i]) * head.wanted[k, c]
            row[i] = total
        solve_covariance(head.factor, row)
        for n in range(antennas):
            size += power(row[n])
        scale = sqrt(claim / (everyone * size))
        for n in range(antennas):
            head.beams[c, n] = row[n] * scale
    _listen(draw, head)


@part
def _run(draw: Draw, head: Head, rules: Rules) -> None:
    (users, clusters), elements = head.heard.shape, head.theta.shape[1]
    for m in range(elements):
        head.theta[0, m], head.theta[1, m], head.before[0, m], head.before[1, m] = 0.0, 0.0, 0.0, 0.0
    for k in range(users):
        head.priority[k] = head.leaders[k] + 0.01
        for c in range(clusters):
            head.wanted[k, c] = draw.member[k, c] * head.priority[k] / sqrt(draw.strength[k])
    _move(draw, head, _pull(draw, head), 0.0, rules.momentum)
    _listen(draw, head)
    _aim(draw, head)
    step = rules.first_step * math.sqrt(elements)
    for _ in range(rules.updates):
        for k in range(users):
            gain = head.signal[k] / head.interference[k]
            need = draw.demand[k] / gain
            wish = head.leaders[k] * draw.weight[k] * (gain + 0.01) / (gain + 1.0) + 1.3 * need / (1.0 + need) + 1e-4
            head.priority[k] += rules.adaptation * (wish - head.priority[k])
            own, other = _reward(head, k), -head.priority[k] / head.interference[k]
            for c in range(clusters):
                head.wanted[k, c] = head.heard[k, c] * where(draw.member[k, c] > 0, own, other)
        _move(draw, head, step * _pull(draw, head), 1.0, rules.momentum)
        _aim(draw, head)
        step *= rules.decay


@Kernel
def heuristic(
    draw: Draw, head: Head, rules: Rules, draws: np.ndarray, heads: np.ndarray, first: int, last: int
) -> None:
    """Rows `first` to `last` of heads [B·S, ...], each the first three fields of a `Head`, are updated in place."""
    starts, lanes = len(heads) // len(draws), numbers(head.whole)[1]
    for group in range(first, last, lanes):
        for lane in range(lanes):
            row = min(group + lane, last - 1)
            if group == first or row // starts != (group + lane - lanes) // starts:
                load(draw.whole, lane, draws, row // starts)
            load(head.whole, lane, heads, row)
        _run(draw, head, rules)
        for lane in range(min(lanes, last - group)):
            store(head.whole, lane, heads, group + lane)
