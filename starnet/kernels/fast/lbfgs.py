"""One iteration of L-BFGS, with a line search in each lane. `optim.lbfgs` is the reference, and explains the rules."""

from typing import NamedTuple

from starnet.kernels.fast.records import Memory
from starnet.kernels.language.arithmetic import finite, larger, smaller
from starnet.kernels.language.lanes import Mask, Real, sqrt, where
from starnet.kernels.language.parts import part
from starnet.kernels.records import Grid


class LineSearch(NamedTuple):
    """The reference's constants. The steps' lengths are already multiplied by the radius."""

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


@part
def begin(memory: Memory, rules: LineSearch, position: Grid, gradient: Grid, most: Real) -> None:
    """The first step is `most` times the gradient, unless that is longer than the rules allow."""
    steepness = 0.0
    for i in range(position.shape[0]):
        memory.position[i], memory.gradient[i] = position[i], finite(gradient[i])
        steepness += memory.gradient[i] * memory.gradient[i]
    memory.scale[0], memory.length[0] = smaller(most, rules.first_step / (sqrt(steepness) + 1e-12)), 1.0


@part
def propose(memory: Memory, rules: LineSearch, done: int, trial: Grid) -> Real:
    """Writes the next trial position; returns the directional derivative along the step to it."""
    factor = smaller(rules.longest_step / sqrt(_direction(memory, done, memory.scale[0])), memory.length[0])
    step, derivative = memory.steps[done % memory.steps.shape[0]], 0.0
    for i in range(trial.shape[0]):
        step[i] = finite(memory.direction[i] * factor)
        trial[i] = memory.position[i] + step[i]
        derivative += step[i] * memory.gradient[i]
    return derivative


@part
def update(memory: Memory, rules: LineSearch, done: int, derivative: Real, accepted: Mask, gradient: Grid) -> None:
    """Moves the lanes whose trial was accepted. All lanes learn the curvature from the trial's gradient."""
    slot = done % memory.steps.shape[0]
    step, changes = memory.steps[slot], memory.gradient_changes[slot]
    taken, curvature, steepness = where(accepted, 1.0, 0.0), 0.0, 0.0
    for i in range(step.shape[0]):
        change = changes[i] = finite(memory.gradient[i] - gradient[i])
        curvature, steepness = curvature + step[i] * change, steepness + change * change
        memory.position[i] += step[i] * taken
        memory.gradient[i] -= change * taken
    curved = (curvature > 1e-12) & (steepness > 1e-20)
    memory.inverse_curvature[slot] = where(curved, 1.0 / curvature, 0.0)
    memory.scale[0] = where(curved, curvature / steepness, memory.scale[0] * (1.0 + taken))
    longest = where(accepted & (curvature < rules.straight * derivative), 1e3, 1.0)
    memory.length[0] = larger(smaller(memory.length[0] * where(accepted, 4.0, 0.3), longest), 1e-6)
