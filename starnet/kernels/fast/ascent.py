"""Limited-memory BFGS, with a line search in each lane. `optim.lbfgs` is the reference, and explains the rules."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.compiler import Kernel, merged, part
from starnet.kernels.fast.penalised import PenalisedObjective, evaluate
from starnet.kernels.fast.records import AscentDraw, Memory, Position
from starnet.kernels.language.arithmetic import finite, larger, smaller
from starnet.kernels.language.grids import load, numbers, store
from starnet.kernels.language.lanes import Real, sqrt, where
from starnet.kernels.records import Grid


class LineSearch(NamedTuple):
    iterations: int
    armijo: float
    first_step: float
    longest_step: float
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
    direction, steps, gradient_changes = memory.direction, memory.steps, memory.gradient_changes
    size = steps.shape[0]
    oldest, one = max(done - size, 0), where(scale > 0, 1.0, 1.0)
    start, added, amount = memory.gradient, memory.gradient, 0.0 * one
    for step in range(done - 1, oldest - 1, -1):
        slot = step % size
        memory.amounts[slot] = memory.inverse_curvature[slot] * _add_and_dot(
            direction, start, one, added, amount, steps[slot]
        )
        start, added, amount = direction, gradient_changes[slot], -memory.amounts[slot]
    for step in range(oldest, done):
        slot = step % size
        product = _add_and_dot(direction, start, scale, added, amount, gradient_changes[slot])
        scale, added, amount = one, steps[slot], memory.amounts[slot] - memory.inverse_curvature[slot] * product
    return _add_and_dot(direction, start, scale, added, amount, direction)


@merged
def _ascend(penalised: PenalisedObjective, memory: Memory, rules: LineSearch) -> None:
    """From `penalised.at` to `memory.position`."""
    trial, trial_gradient, position, gradient = (
        penalised.at.whole,
        penalised.gradient.whole,
        memory.position,
        memory.gradient,
    )
    count = position.shape[0]
    sized = count - penalised.at.savings.shape[0] - penalised.at.odds.shape[0] - penalised.at.variables.shape[0]
    value = larger(evaluate(penalised, True), -math.inf)
    radius, steepness = 0.0, 0.0
    for i in range(count):
        position[i], gradient[i] = trial[i], finite(trial_gradient[i])
        radius += trial[i] * trial[i] * (1.0 if i < sized else 0.0)
        steepness += gradient[i] * gradient[i]
    radius = sqrt(radius)
    scale, length = rules.first_step * radius / (sqrt(steepness) + 1e-12), 1.0
    for done in range(rules.iterations):
        reach = smaller(rules.longest_step * radius / sqrt(_direction(memory, done, scale)), length)
        slot = done % memory.steps.shape[0]
        step, gradient_change, derivative = memory.steps[slot], memory.gradient_changes[slot], 0.0
        for i in range(count):
            step[i] = finite(memory.direction[i] * reach)
            trial[i] = position[i] + step[i]
            derivative += step[i] * gradient[i]
        trial_value = evaluate(penalised, False)
        accepted = trial_value >= value + rules.armijo * larger(derivative, 0.0)
        taken, curvature, steepness = where(accepted, 1.0, 0.0), 0.0, 0.0
        for i in range(count):
            change = finite(gradient[i] - trial_gradient[i])
            curvature, steepness = curvature + step[i] * change, steepness + change * change
            gradient_change[i], position[i], gradient[i] = (
                change,
                position[i] + step[i] * taken,
                gradient[i] - change * taken,
            )
        curved = (curvature > 1e-12) & (steepness > 1e-20)
        memory.inverse_curvature[slot] = where(curved, 1.0 / curvature, 0.0)
        scale = where(curved, curvature / steepness, scale * (1.0 + taken))
        longest = where(accepted & (curvature < rules.straight * derivative), 1e3, 1.0)
        length = larger(smaller(length * where(accepted, 4.0, 0.3), longest), 1e-6)
        value = where(accepted, trial_value, value)
    memory.value[0] = value


@Kernel
def ascent(
    penalised: PenalisedObjective,
    memory: Memory,
    rules: LineSearch,
    draws: Annotated[np.ndarray, AscentDraw],
    positions: Annotated[np.ndarray, Position],
    values: np.ndarray,
    gradients: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Optimise rows `first` to `last` of positions [B·S, P] in place. values: [B·S, 1]. gradients: [B·S, P or 0]."""
    starts, lanes = len(positions) // len(draws), numbers(memory.whole)[1]
    for group in range(first, last, lanes):
        for lane in range(lanes):
            row = min(group + lane, last - 1)
            if group == first or row // starts != (group + lane - lanes) // starts:
                load(penalised.draw.whole, lane, draws, row // starts)
            load(penalised.at.whole, lane, positions, row)
        _ascend(penalised, memory, rules)
        for lane in range(min(lanes, last - group)):
            store(memory.position, lane, positions, group + lane)
            store(memory.value, lane, values, group + lane)
            store(memory.gradient, lane, gradients, group + lane)
