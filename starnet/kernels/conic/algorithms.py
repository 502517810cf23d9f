"""Algorithms 1 and 2, step after step. `conic.formulation` and `paper.beamforming` are the reference."""

import math
from typing import Annotated

import numpy as np

from starnet.kernels.compiler import Kernel
from starnet.kernels.conic.matrices import dot, form
from starnet.kernels.conic.records import GIVEN, PASSIVE, Iterate, LinkPowers, Parameters, Program, ScaRecord, Solver
from starnet.kernels.conic.solver import solve_step
from starnet.kernels.language.arithmetic import LN2, larger, power, smaller
from starnet.kernels.language.grids import Grid, load, numbers, store
from starnet.kernels.language.lanes import Mask, Real, lanes_of, log, magnitude, real, sqrt, where
from starnet.kernels.language.parts import part

POWER_ITERATIONS = 200


@part
def _receive(vectors: Grid, run: ScaRecord, blocks: Grid, out: LinkPowers) -> Real:
    """The links at these blocks; returns their weighted sum rate."""
    _, links, sides, count = run.weights.shape
    for k in range(links):
        out.levels[0, k], out.levels[1, k] = 0.0, 1.0
    for j in range(sides):
        for r in range(count):
            received = larger(form(blocks[j], vectors[j, r]), 0.0)
            for k in range(links):
                out.levels[0, k] += run.weights[0, k, j, r] * received
                out.levels[1, k] += run.weights[1, k, j, r] * received
    for k in range(links):
        out.rate[k] = log(1.0 + out.levels[0, k] / out.levels[1, k]) * (1 / LN2)
    total = 0.0
    for k in range(links):
        mine, limiting = where(run.present[k] > 0, out.rate[k], math.inf), 1.0
        for other in range(links):
            theirs = where(run.present[other] > 0, out.rate[other], math.inf)
            lower = theirs <= mine if other < k else theirs < mine
            limiting = where(lower & (magnitude(run.message[k] - run.message[other]) < 0.5), 0.0, limiting)
        out.limiting[k] = limiting
        total += run.weight[k] * limiting * out.rate[k]
    return total


@part
def _expand(program: Program, run: ScaRecord, parameters: Parameters, powers: LinkPowers) -> None:
    """The step's rate rows at the run's blocks, Algorithm 2's rank rows, and a new run's objective."""
    (_, links, sides, count), largest_weight = run.weights.shape, 1e-300
    objective, fresh = _receive(program.vectors, run, run.blocks, powers), run.iterations[0] < 1
    run.objective[0], run.history[0] = (
        where(fresh, objective, run.objective[0]),
        where(fresh, objective, run.history[0]),
    )
    for k in range(links):
        largest_weight = larger(run.weight[k], largest_weight)
    for k in range(links):
        signal, interference = powers.levels[0, k], powers.levels[1, k]
        live, slope = signal > parameters.least_sinr * interference, signal / ((signal + interference) * LN2)
        per_signal, per_interference = where(live, -1.0 / signal, 0.0), where(live, 1.0 / interference, 0.0)
        for j in range(sides):
            for r in range(count):
                program.coef[k, j, r] = run.weights[0, k, j, r] * per_signal
                program.coef[links + k, j, r] = run.weights[1, k, j, r] * per_interference
        program.bound[k] = where(live, 0.0, 1.0)
        program.bound[links + k] = 2.0 + where(live, (powers.rate[k] - run.min_rate[k]) / slope - per_interference, 0.0)
        program.cost[k] = where(live, -run.weight[k] / largest_weight * slope * powers.limiting[k], 0.0)
    for j in range(sides if parameters.kind == PASSIVE else 0):
        powers.epsilon[j] = smaller(run.ratio[j] + run.delta[0], parameters.last_epsilon)
        for t in range(count, program.coef.shape[2]):
            program.coef[2 * links + j, j, t] = powers.epsilon[j]


@part
def _top_eigenvector(block: Grid, leading: Grid, image: Grid, wanted: Mask) -> Real:
    """Power iteration from the last leading vector, which is seldom far off; returns its share of the trace."""
    size, trace = leading.shape[0], 0.0
    for _ in range(POWER_ITERATIONS):
        length, moved = 0.0, 0.0
        for i in range(size):
            image[i] = dot(leading, block[i], size)
            length += power(image[i])
        scale = 1.0 / sqrt(length)
        for i in range(size):
            entry = where(length > 1e-200, image[i] * scale, 1.0 / math.sqrt(size))
            moved += power(entry - leading[i])
            leading[i] = where(wanted, entry, leading[i])
        wanted = wanted & (moved > 1e-14)
        if not lanes_of(wanted):
            break
    for i in range(size):
        trace += real(block[i, i])
    return where(trace > 1e-3, form(block, leading) / trace, 1.0)


@part
def _raise_epsilon(
    solver: Solver, run: ScaRecord, parameters: Parameters, powers: LinkPowers, solved: Mask, steady: Mask
) -> Mask:
    """Algorithm 2's next ε; returns which lanes go on."""
    vectors, rank_one, gap = solver.program.vectors, solved, -math.inf
    for j in range(vectors.shape[0]):
        ratio = _top_eigenvector(run.blocks[j], vectors[j, vectors.shape[1] - 1], solver.system.square[0], solved)
        run.ratio[j] = where(solved, ratio, run.ratio[j])
        rank_one = rank_one & (powers.epsilon[j] >= parameters.last_epsilon)
        gap = larger(powers.epsilon[j] - run.ratio[j], gap)
    run.delta[0] = where(solved, parameters.step_size, gap * 0.5)
    return ~(rank_one & steady) & (run.delta[0] >= (1.0 - parameters.last_epsilon) / 2)


@part
def _conclude(solver: Solver, run: ScaRecord, parameters: Parameters, powers: LinkPowers, converged: Mask) -> Mask:
    """Take the step's answer, or not; returns which lanes go on."""
    answer, (sides, size, _) = solver.best, run.blocks.shape
    objective = _receive(solver.program.vectors, run, answer.blocks, powers)
    change, excess = (objective - run.objective[0]) / larger(magnitude(run.objective[0]), 1e-12), 0.0
    for p in range(solver.structure.slacks, answer.scalars.shape[0]):
        excess += answer.scalars[p]
    accepted = converged & (excess <= parameters.solvable_excess if parameters.kind == PASSIVE else change > 0)
    for j in range(sides):
        for i in range(size):
            for k in range(size):
                run.blocks[j, i, k] = where(accepted, answer.blocks[j, i, k], run.blocks[j, i, k])
    run.objective[0] = where(accepted, objective, run.objective[0])
    for step in range(run.history.shape[0]):
        run.history[step] = where(run.iterations[0] <= step, run.objective[0], run.history[step])
    if parameters.kind == PASSIVE:
        return _raise_epsilon(solver, run, parameters, powers, accepted, magnitude(change) <= parameters.tolerance)
    return accepted & (change > parameters.tolerance)


@Kernel
def interior_point(
    solver: Solver,
    run: ScaRecord,
    powers: LinkPowers,
    parameters: Parameters,
    programs: Annotated[np.ndarray, Program],
    runs: Annotated[np.ndarray, ScaRecord],
    hints: Annotated[np.ndarray, Iterate],
    held: Annotated[np.ndarray, "int lanes"],
    first: int,
    last: int,
) -> None:
    """Draws `first` to `last` run to their ends, in place. A lane takes the next draw as soon as its own has ended.

    Each row of `hints` starts a draw's first step, and gets that step's answer. `held` is each lane's draw, or −1.
    """
    lanes, following, busy = numbers(run.whole)[1], first, 0
    for lane in range(lanes):
        held[lane] = -1
    while following < last or busy:
        for lane in range(lanes):
            if held[lane] < 0 and following < last:
                load(solver.program.whole, lane, programs, following)
                load(solver.best.whole, lane, hints, following)
                load(run.whole, lane, runs, following)
                held[lane], following = following, following + 1
        running = (run.going[0] > 0) & (run.iterations[0] < run.history.shape[0] - 1)
        if parameters.kind != GIVEN:
            _expand(solver.program, run, parameters, powers)
        converged = running & solve_step(solver, parameters, running)
        run.iterations[0] += where(running, 1.0, 0.0)
        run.converged[0], run.going[0] = where(converged, 1.0, 0.0), 0.0
        if parameters.kind != GIVEN:
            run.going[0] = where(running & _conclude(solver, run, parameters, powers, converged), 1.0, 0.0)
        fresh = lanes_of(running & (run.iterations[0] < 2))
        busy = lanes_of((run.going[0] > 0) & (run.iterations[0] < run.history.shape[0] - 1))
        for lane in range(lanes):
            if fresh >> lane & 1:
                store(solver.best.whole, lane, hints, held[lane])
            if held[lane] >= 0 and not busy >> lane & 1:
                store(run.whole, lane, runs, held[lane])
                held[lane] = -1
