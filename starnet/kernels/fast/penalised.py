"""The height at a position, and its slope. `Landscape` is the reference."""

import math
from typing import NamedTuple

from starnet.kernels.compiler import merged, part
from starnet.kernels.fast.objectives import TINY, assess, load_clusters, load_clusters_back, set_targets
from starnet.kernels.fast.records import Coefficients, Draw, Hardware, Loads, Position, Signals, Terms
from starnet.kernels.fast.signals import illuminate, illuminate_back, listen, listen_back
from starnet.kernels.fast.surfaces import project, project_back
from starnet.kernels.language.arithmetic import LN2, exp2, inner, larger, power
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Real, sqrt, where


class Landscape(NamedTuple):
    """`evaluate` reads `at` and writes `slope`. It projects by `hardware`, and is attracted to `target`."""

    draw: Draw
    terms: Terms
    hardware: Hardware
    target: Hardware
    at: Position
    slope: Position
    coefficients: Coefficients
    nearest: Coefficients
    signals: Signals
    slopes: Signals
    loads: Loads


@part
def _scale_beams(draw: Draw, at: Position, loads: Loads, beams: Grid) -> None:
    """Each slot's power and time, and the beams scaled to that power."""
    (clusters, antennas), unit = beams.shape, math.sqrt(at.theta.shape[1])
    first, second = TINY, TINY
    for c in range(clusters):
        size = 0.0
        for n in range(antennas):
            size += power(at.beams[c, n])
        first, second = first + size * (1.0 - draw.second_slot[c]), second + size * draw.second_slot[c]
    loads.sent[0], loads.sent[1] = where(first > TINY, 1.0, 0.0), where(second > TINY, 1.0, 0.0)
    for slot in range(at.savings.shape[0]):
        loads.sent[slot] *= exp2(at.savings[slot] * at.savings[slot] * (-1.0 / (LN2 * unit * unit)))
    loads.level[0], loads.level[1] = sqrt(loads.sent[0] / first), sqrt(loads.sent[1] / second)
    for c in range(clusters):
        level = where(draw.second_slot[c] > 0, loads.level[1], loads.level[0])
        for n in range(antennas):
            beams[c, n] = at.beams[c, n] * level
    loads.time[0], loads.time[1] = 1.0, 1.0
    if at.odds.shape[0]:
        ahead = where(first > TINY, exp2(at.odds[0] * (0.5 / (LN2 * unit))), 0.0)
        behind = where(second > TINY, exp2(at.odds[0] * (-0.5 / (LN2 * unit))), 0.0)
        loads.time[0], loads.time[1] = ahead / (ahead + behind), behind / (ahead + behind)


@part
def _scale_beams_back(draw: Draw, at: Position, loads: Loads, beams: Grid, slopes: Grid, slope: Position) -> None:
    (clusters, antennas), unit = beams.shape, math.sqrt(at.theta.shape[1])
    first, second = 0.0, 0.0
    for c in range(clusters):
        outward = 0.0
        for n in range(antennas):
            outward += inner(beams[c, n], slopes[c, n])
        first, second = first + outward * (1.0 - draw.second_slot[c]), second + outward * draw.second_slot[c]
    for c in range(clusters):
        late = draw.second_slot[c] > 0
        level = where(late, loads.level[1], loads.level[0])
        outward = where(late, second, first) / larger(where(late, loads.sent[1], loads.sent[0]), 1e-36)
        for n in range(antennas):
            slope.beams[c, n] = (slopes[c, n] - beams[c, n] * outward) * level
    for slot in range(at.savings.shape[0]):
        outward = (second if slot else first) + 2.0 * loads.sent_slope[slot] * loads.sent[slot]
        slope.savings[slot] = outward * at.savings[slot] * (-1.0 / (unit * unit))
    if at.odds.shape[0]:
        slope.odds[0] = (loads.time_slope[0] - loads.time_slope[1]) * loads.time[0] * loads.time[1] * (1.0 / unit)


@part
def _hold(terms: Terms, at: Position, slope: Position) -> None:
    clusters, antennas = at.beams.shape
    for c in range(clusters if terms.hold_directions else 0):
        along, size = 0.0, 1e-30
        for n in range(antennas):
            along, size = along + inner(at.beams[c, n], slope.beams[c, n]), size + power(at.beams[c, n])
        for n in range(antennas):
            slope.beams[c, n] = at.beams[c, n] * (along / size)
    for m in range(at.theta.shape[1] if terms.hold_theta else 0):
        slope.theta[0, m], slope.theta[1, m] = 0.0, 0.0


@merged
def evaluate(landscape: Landscape, first: bool) -> Real:
    """What no variable can change is worked out only in a draw's `first` evaluation."""
    draw, terms, hardware, target, at, slope, coefficients, nearest, signals, slopes, loads = landscape
    elements = at.theta.shape[1]
    common = 0.0 * draw.budget[0]
    if at.variables.shape[0]:
        common = exp2(at.variables[0] * (1.0 / (LN2 * math.sqrt(elements))))
    _scale_beams(draw, at, loads, signals.beams)
    project(hardware, draw.sides, at.theta, coefficients)
    gain = illuminate(draw, signals, coefficients.theta)
    listen(draw, signals)
    timed = at.variables.shape[0] + at.odds.shape[0] > 0
    if first or timed:
        set_targets(draw, common, loads)
    load_clusters(draw, signals.gains, loads)
    height, common_slope = assess(draw, terms, common, loads)

    common_slope += load_clusters_back(draw, signals.gains, common, loads, slopes.gains, timed)
    if at.variables.shape[0]:
        slope.variables[0] = common_slope * (1.0 / math.sqrt(elements))
    listen_back(draw, signals, slopes)
    illuminate_back(draw, signals, slopes, gain)
    if terms.attraction:
        project(target, draw.sides, coefficients.theta, nearest)
        for side in range(2):
            for m in range(elements):
                offset = coefficients.theta[side, m] - nearest.theta[side, m]
                height -= terms.attraction * power(offset)
                slopes.theta[side, m] -= offset * (2.0 * terms.attraction)
    project_back(hardware, at.theta, coefficients, slopes.theta, slope.theta)
    _scale_beams_back(draw, at, loads, signals.beams, slopes.beams, slope)
    _hold(terms, at, slope)
    return height
