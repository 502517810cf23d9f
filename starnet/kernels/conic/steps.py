"""A step of Algorithm 1 or 2. `conic.formulation` and `paper.beamforming` are the reference."""

import math

from starnet.kernels.conic.matrices import form, top_eigenpair
from starnet.kernels.conic.records import PASSIVE, LinkPowers, Parameters, Program, ScaRecord, Solver
from starnet.kernels.language.arithmetic import LN2, larger, smaller
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Mask, Real, log, magnitude, real, where
from starnet.kernels.language.parts import part


@part
def receive(run: ScaRecord, received: Grid, out: LinkPowers) -> Real:
    """The links at these values of the terms; returns their weighted sum rate."""
    _, links, sides, count = run.beams.shape
    for k in range(links):
        own, others = 0.0, 1.0
        for t in range(sides * count):
            own += run.beams[0, k, 0, t] * received[0, t]
            others += run.beams[1, k, 0, t] * received[0, t]
        signal, interference = run.shares[0, k] * own, run.shares[1, k] * own + others
        out.levels[0, k], out.levels[1, k], out.sinr[k] = signal, interference, own / others
        out.rate[k] = log(1.0 + signal / interference) * (1 / LN2)
    total = 0.0
    for k in range(links):
        mine, limiting = where(run.shares[0, k] > 0, out.rate[k], math.inf), 1.0
        for other in range(links):
            theirs = where(run.shares[0, other] > 0, out.rate[other], math.inf)
            lower = theirs <= mine if other < k else theirs < mine
            limiting = where(lower & (magnitude(run.message[k] - run.message[other]) < 0.5), 0.0, limiting)
        out.limiting[k] = limiting
        total += run.weight[k] * limiting * out.rate[k]
    return total


@part
def expand(program: Program, run: ScaRecord, parameters: Parameters, powers: LinkPowers) -> None:
    """The step's rate rows at the run's blocks, Algorithm 2's rank rows, and a new run's objective."""
    (_, links, sides, count), largest_weight = run.beams.shape, 1e-300
    objective, fresh = receive(run, run.received, powers), run.iterations[0] < 1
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
                own = run.beams[0, k, j, r]
                program.coef[k, j, r] = own * run.shares[0, k] * per_signal
                program.coef[links + k, j, r] = (own * run.shares[1, k] + run.beams[1, k, j, r]) * per_interference
        program.bound[k] = where(live, 0.0, 1.0)
        program.bound[links + k] = 2.0 + where(live, (powers.rate[k] - run.min_rate[k]) / slope - per_interference, 0.0)
        program.cost[k] = where(live, -run.weight[k] / largest_weight * slope * powers.limiting[k], 0.0)
    for j in range(sides if parameters.kind == PASSIVE else 0):
        powers.epsilon[j] = smaller(run.ratio[j] + run.delta[0], parameters.last_epsilon)
        for t in range(count, program.coef.shape[2]):
            program.coef[2 * links + j, j, t] = powers.epsilon[j]


@part
def _raise_epsilon(
    solver: Solver, run: ScaRecord, parameters: Parameters, powers: LinkPowers, solved: Mask, steady: Mask
) -> Mask:
    """Algorithm 2's next ε; returns which lanes go on."""
    vectors, rank_one, gap = solver.program.vectors, solved, -math.inf
    for j in range(vectors.shape[0]):
        top = top_eigenpair(run.blocks[j], vectors[j, vectors.shape[1] - 1], solver.system.square[0], solved)
        trace = 0.0
        for i in range(vectors.shape[2]):
            trace += real(run.blocks[j, i, i])
        run.ratio[j] = where(solved, where(trace > 1e-3, top / trace, 1.0), run.ratio[j])
        rank_one = rank_one & (powers.epsilon[j] >= parameters.last_epsilon)
        gap = larger(powers.epsilon[j] - run.ratio[j], gap)
    run.delta[0] = where(solved, parameters.step_size, gap * 0.5)
    return ~(rank_one & steady) & (run.delta[0] >= (1.0 - parameters.last_epsilon) / 2)


@part
def conclude(solver: Solver, run: ScaRecord, parameters: Parameters, powers: LinkPowers, converged: Mask) -> Mask:
    """Take the step's answer, or not; returns which lanes go on."""
    answer, (sides, size, _) = solver.best, run.blocks.shape
    for j in range(sides):
        for r in range(run.received.shape[1]):
            powers.received[j, r] = larger(form(answer.blocks[j], solver.program.vectors[j, r]), 0.0)
    objective = receive(run, powers.received, powers)
    change, excess = (objective - run.objective[0]) / larger(magnitude(run.objective[0]), 1e-12), 0.0
    for p in range(solver.structure.slacks, answer.scalars.shape[0]):
        excess += answer.scalars[p]
    accepted = converged & (excess <= parameters.solvable_excess if parameters.kind == PASSIVE else change > 0)
    for i in range(sides * size * size):
        run.blocks[0, 0, i] = where(accepted, answer.blocks[0, 0, i], run.blocks[0, 0, i])
    for t in range(sides * run.received.shape[1]):
        run.received[0, t] = where(accepted, powers.received[0, t], run.received[0, t])
    run.objective[0] = where(accepted, objective, run.objective[0])
    for step in range(run.history.shape[0]):
        run.history[step] = where(run.iterations[0] <= step, run.objective[0], run.history[step])
    if parameters.kind == PASSIVE:
        return _raise_epsilon(solver, run, parameters, powers, accepted, magnitude(change) <= parameters.tolerance)
    return accepted & (change > parameters.tolerance)
