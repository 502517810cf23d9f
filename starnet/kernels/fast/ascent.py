"""A stage of the race: rounds of L-BFGS on every start, each for as long as it improves."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from starnet.kernels.compiler import Kernel
from starnet.kernels.fast.lbfgs import LineSearch, begin, propose, update
from starnet.kernels.fast.penalised import AscentState, evaluate
from starnet.kernels.fast.preconditioner import Metric, set_anchor
from starnet.kernels.fast.records import SUM_RATE, AscentDraw, BeamFit, Memory, Position, Signals
from starnet.kernels.language.arithmetic import larger, power
from starnet.kernels.language.grids import load, numbers, store
from starnet.kernels.language.lanes import Real, lanes_of, magnitude, sqrt, where
from starnet.kernels.language.parts import part


class RoundLimits(NamedTuple):
    """As `optim.race.Stage`. `newton_step` over the users' total priority is the natural first step."""

    iterations: int
    rounds: int
    tolerance: float
    newton_step: float


@part
def _start_round(at: Position, signals: Signals, memory: Memory, anchor: BeamFit) -> None:
    """The position's beams become the anchor's, with no offsets, at the scale of the plain ascent."""
    size = 0.0
    for c in range(at.beams.shape[0]):
        for n in range(at.beams.shape[1]):
            size += power(at.beams[c, n])
            anchor.beams[c, n], memory.beams[c, n], at.beams[c, n] = at.beams[c, n], at.beams[c, n], 0.0
    for c in range(at.beams.shape[0]):
        anchor.beam_scale[c] = sqrt(size * (1.0 / at.theta.shape[1]))
        for k in range(at.received.shape[0]):
            at.received[k, c], anchor.received_scale[k, c], signals.noise[k] = 0.0, 0.0, 1.0
    signals.gain[0] = 1.0


@part
def _round(
    here: AscentState, memory: Memory, metric: Metric, rules: LineSearch, schedule: RoundLimits
) -> tuple[Real, Real]:
    """Improves the position in `here.at`, and returns its values before and after.

    One loop holds every evaluation, so that `evaluate` is compiled once: the anchor's (−2), the first gradient's (−1),
    and the trials.
    """
    at, anchor, zero = here.at, here.anchor, 0.0 * here.draw.budget[0]
    _start_round(at, here.signals, memory, anchor)
    first = -2 if metric.preconditioned else -1
    before, value, derivative, most = zero, zero, zero, zero + math.inf
    for done in range(first, schedule.iterations):
        if done >= 0:
            derivative = propose(memory, rules, done, at.whole)
        found = evaluate(here, metric.preconditioned and done > -2, done == first, done == -2)
        if done == -2:
            priority = set_anchor(here.draw, here.signals, here.gradients.sinr, here.allocation, metric, anchor)
            most = schedule.newton_step / priority
        elif done == -1:
            before = value = larger(found, -math.inf)
            begin(memory, rules, at.whole, here.gradient.whole, most)
        else:
            accepted = found >= value + rules.armijo * larger(derivative, 0.0)
            update(memory, rules, done, derivative, accepted, here.gradient.whole)
            value = where(accepted, found, value)
            for c in range(at.beams.shape[0]):
                for n in range(at.beams.shape[1]):
                    memory.beams[c, n] = where(accepted, anchor.fitted[c, n], memory.beams[c, n])
    _keep_position(memory, at)
    return before, value


@part
def _keep_position(memory: Memory, at: Position) -> None:
    for i in range(at.whole.shape[0]):
        at.whole[i] = memory.position[i]
    for c in range(at.beams.shape[0]):
        for n in range(at.beams.shape[1]):
            at.beams[c, n] = memory.beams[c, n]


@Kernel
def ascent(
    here: AscentState,
    memory: Memory,
    metric: Metric,
    rules: LineSearch,
    schedule: RoundLimits,
    draws: Annotated[np.ndarray, AscentDraw],
    positions: Annotated[np.ndarray, Position],
    results: np.ndarray,
    gradients: np.ndarray,
    held: Annotated[np.ndarray, "int 2 lanes"],
    first: int,
    last: int,
) -> None:
    """Optimise rows `first` to `last` of positions [B·S, ...] in place. A lane that has finished takes the next row.

    results: [B·S, 2], the value, and whether the last round still improved it
    gradients: [B·S, P] in the last round's coordinates, or [B·S, 0]
    held: each lane's row and its draw, both counted from 1, or 0 for none
    """
    starts, lanes = len(positions) // len(draws), numbers(memory.whole)[1]
    following, busy = first, 0
    while following < last or busy:
        for lane in range(lanes):
            # A lane with nothing to do repeats a row, as stale numbers could be slow ones.
            if held[0, lane] == 0 and (following < last or held[1, lane] == 0):
                row = min(following, last - 1)
                if held[1, lane] != row // starts + 1:
                    load(here.draw.whole, lane, draws, row // starts)
                load(here.at.whole, lane, positions, row)
                held[0, lane], held[1, lane] = row + 1 if following < last else 0, row // starts + 1
                numbers(memory.rounds)[0][lane] = 0
                following += 1
        before, value = _round(here, memory, metric, rules, schedule)
        doubling = magnitude(value) if here.terms.objective == SUM_RATE else 0.0 * value + here.terms.log_scale
        improving = value - before > schedule.tolerance * doubling
        memory.result[0], memory.result[1] = value, where(improving, 1.0, 0.0)
        memory.rounds[0] += 1.0
        busy = lanes_of(improving & (memory.rounds[0] < schedule.rounds))
        for lane in range(lanes):
            row = held[0, lane] - 1
            if row < 0:
                busy &= ~(1 << lane)
            elif not busy >> lane & 1:
                store(here.at.whole, lane, positions, row)
                store(memory.result, lane, results, row)
                store(memory.gradient, lane, gradients, row)
                held[0, lane] = 0
