"""Limited-memory BFGS, with a line search in each lane. `system.ascent` is the reference, and explains the rules."""

import math
from typing import NamedTuple

import numpy as np

from starnet.kernels.compiler import Kernel, merged, part
from starnet.kernels.fast.penalised import Landscape, evaluate
from starnet.kernels.fast.records import Memory
from starnet.kernels.language.arithmetic import finite, larger, smaller
from starnet.kernels.language.grids import Grid, load, numbers, store
from starnet.kernels.language.lanes import Real, sqrt, where


class Rules(NamedTuple):
    iterations: int
    armijo: float
    first_move: float
    longest_move: float
    straight: float


@part
def _add_and_dot(result: Grid, start: Grid, scale: Real, added: Grid, amount: Real, against: Grid) -> Real:
    """result = scale · (start + amount · added); returns its product with `against`. One pass serves both."""
    # Four sums take turns, since a single one would wait for its own last addition.
    first, second, third, fourth = 0.0 * scale, 0.0 * scale, 0.0 * scale, 0.0 * scale
    for i in range(result.shape[0]):
        value = scale * (start[i] + amount * added[i])
        result[i] = value
        first, second, third, fourth = second, third, fourth, first + value * against[i]
    return (first + second) + (third + fourth)


@part
def _direction(memory: Memory, done: int, scale: Real) -> Real:
    """The two-loop recursion, into `memory.direction`; returns its squared length."""
    direction, moves, falls = memory.direction, memory.moves, memory.falls
    size = moves.shape[0]
    oldest, one = max(done - size, 0), where(scale > 0, 1.0, 1.0)
    start, added, amount = memory.slope, memory.slope, 0.0 * one
    for step in range(done - 1, oldest - 1, -1):
        slot = step % size
        memory.amounts[slot] = memory.inverse_curvature[slot] * _add_and_dot(
            direction, start, one, added, amount, moves[slot]
        )
        start, added, amount = direction, falls[slot], -memory.amounts[slot]
    for step in range(oldest, done):
        slot = step % size
        product = _add_and_dot(direction, start, scale, added, amount, falls[slot])
        scale, added, amount = one, moves[slot], memory.amounts[slot] - memory.inverse_curvature[slot] * product
    return _add_and_dot(direction, start, scale, added, amount, direction)


@merged
def _ascend(landscape: Landscape, memory: Memory, rules: Rules) -> None:
    """From `landscape.at` to `memory.position`."""
    trial, trial_slope, position, slope = landscape.at.whole, landscape.slope.whole, memory.position, memory.slope
    count = position.shape[0]
    sized = count - landscape.at.savings.shape[0] - landscape.at.odds.shape[0] - landscape.at.variables.shape[0]
    height = larger(evaluate(landscape, True), -math.inf)
    radius, steepness = 0.0, 0.0
    for i in range(count):
        position[i], slope[i] = trial[i], finite(trial_slope[i])
        radius += trial[i] * trial[i] * (1.0 if i < sized else 0.0)
        steepness += slope[i] * slope[i]
    radius = sqrt(radius)
    scale, length = rules.first_move * radius / (sqrt(steepness) + 1e-12), 1.0
    for done in range(rules.iterations):
        reach = smaller(rules.longest_move * radius / sqrt(_direction(memory, done, scale)), length)
        slot = done % memory.moves.shape[0]
        move, fall, promise = memory.moves[slot], memory.falls[slot], 0.0
        for i in range(count):
            move[i] = finite(memory.direction[i] * reach)
            trial[i] = position[i] + move[i]
            promise += move[i] * slope[i]
        trial_height = evaluate(landscape, False)
        accepted = trial_height >= height + rules.armijo * larger(promise, 0.0)
        taken, curvature, steepness = where(accepted, 1.0, 0.0), 0.0, 0.0
        for i in range(count):
            change = finite(slope[i] - trial_slope[i])
            curvature, steepness = curvature + move[i] * change, steepness + change * change
            fall[i], position[i], slope[i] = change, position[i] + move[i] * taken, slope[i] - change * taken
        curved = (curvature > 1e-12) & (steepness > 1e-20)
        memory.inverse_curvature[slot] = where(curved, 1.0 / curvature, 0.0)
        scale = where(curved, curvature / steepness, scale * (1.0 + taken))
        longest = where(accepted & (curvature < rules.straight * promise), 1e3, 1.0)
        length = larger(smaller(length * where(accepted, 4.0, 0.3), longest), 1e-6)
        height = where(accepted, trial_height, height)
    memory.height[0] = height


@Kernel
def ascent(
    landscape: Landscape,
    memory: Memory,
    rules: Rules,
    draws: np.ndarray,
    positions: np.ndarray,
    heights: np.ndarray,
    slopes: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Rows `first` to `last` of positions [B·S, P] climb in place. heights: [B·S, 1]. slopes: [B·S, P], or [B·S, 0]."""
    starts, lanes = len(positions) // len(draws), numbers(memory.whole)[1]
    for group in range(first, last, lanes):
        for lane in range(lanes):
            row = min(group + lane, last - 1)
            if group == first or row // starts != (group + lane - lanes) // starts:
                load(landscape.draw.whole, lane, draws, row // starts)
            load(landscape.at.whole, lane, positions, row)
        _ascend(landscape, memory, rules)
        for lane in range(min(lanes, last - group)):
            store(memory.position, lane, positions, group + lane)
            store(memory.height, lane, heights, group + lane)
            store(memory.slope, lane, slopes, group + lane)
