"""Mehrotra's predictor-corrector. `conic.native.solver` and `conic.native.start` are the reference."""

import math

from starnet.kernels.conic.matrices import invert, real_dot
from starnet.kernels.conic.newton import (
    direction,
    factor,
    longest_step,
    place,
    scalar_adjoint,
    set_right_side,
    small_cone_steps,
)
from starnet.kernels.conic.records import GIVEN, Iterate, Parameters, Solver
from starnet.kernels.conic.rows import add_rows, adjoint, find_spans, weigh_terms
from starnet.kernels.language.arithmetic import larger, power, smaller
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Mask, Real, lanes_of, magnitude, real, sqrt, where
from starnet.kernels.language.parts import part


@part
def _move(point: Iterate, change: Grid, primal: Real, dual: Real) -> None:
    blocks, size, _ = point.blocks.shape
    primal_count = 2 * blocks * size * size + 2 * point.corner.shape[0] + point.scalars.shape[0]
    for i in range(primal_count):
        point.whole[i] += primal * change[i]
    for i in range(primal_count, change.shape[0]):
        point.whole[i] += dual * change[i]


@part
def _cold_start(solver: Solver) -> None:
    program, structure, point, _, _, system = solver
    (blocks, count, size), links, multipliers = program.vectors.shape, structure.links, point.multipliers
    for i in range(multipliers.shape[0]):
        multipliers[i] = 3.0 if i < links + structure.excesses else 0.0
    for k in range(links):
        multipliers[k] = multipliers[links + k] = 0.5 - program.cost[k]
    negative, trace, inverse_trace = 0.0, 0.0, 0.0
    for j in range(blocks):
        weigh_terms(program, structure, multipliers, j, system.terms)
        total = 0.0
        for r in range(count):
            for i in range(size):
                total += larger(-system.terms[r], 0.0) * power(program.vectors[j, r, i])
        negative = larger(total, negative)
    for i in range(links + structure.excesses, multipliers.shape[0]):
        multipliers[i], trace = 1.2 * negative + 1e-3, trace + program.bound[i]
    adjoint(program, structure, multipliers, system, point.dual_blocks)
    for j in range(blocks):
        invert(point.blocks[j], point.dual_blocks[j], system.square)
        for i in range(size):
            inverse_trace += real(point.blocks[j, i, i])
    mu = trace / inverse_trace
    for i in range(2 * blocks * size * size):
        point.whole[i] *= mu
    for k in range(links):
        half = mu / (2.0 * multipliers[k])
        point.pairs[0, k] = point.pairs[1, k] = half + sqrt(half * half + 1.0)
        point.corner[k] = multipliers[k] / point.pairs[0, k]
    for p in range(point.scalars.shape[0]):
        point.scalars[p] = mu / (program.cost[p] + scalar_adjoint(structure, multipliers, p))


@part
def _warm_start(solver: Solver, parameters: Parameters, warm: Mask) -> None:
    program, structure, point, change, hint, system = solver
    for i in range(point.whole.shape[0]):
        change.whole[i] = where(warm, hint.whole[i] - point.whole[i], 0.0)
    adjoint(program, structure, change.multipliers, system, change.dual_blocks)
    cap = small_cone_steps(solver)[1]
    dual = parameters.warm_share * longest_step(
        point.dual_blocks, change.dual_blocks, cap, parameters.step_fractions, system, warm
    )
    _move(point, change.whole, where(warm, parameters.warm_share, 0.0), dual)


@part
def _gap_and_error(solver: Solver) -> tuple[Real, Real]:
    program, structure, point, _, _, system = solver
    links, surplus, multipliers = structure.links, system.rows, point.multipliers
    gap, objective, mismatch, residual = 0.0, 0.0, 0.0, 0.0
    for i in range(surplus.shape[0]):
        surplus[i] = -program.bound[i]
    add_rows(program, structure, point.blocks, system, surplus, True)
    for j in range(point.blocks.shape[0]):
        for i in range(point.blocks.shape[1]):
            gap += real_dot(point.blocks[j, i], point.dual_blocks[j, i])
    for half in range(2):
        for k in range(links):
            surplus[half * links + k] += point.pairs[half, k]
            gap += point.pairs[half, k] * multipliers[half * links + k] - point.corner[k]
    for p in range(point.scalars.shape[0]):
        row, sign = place(structure, p)
        surplus[row] += sign * point.scalars[p]
        gap += point.scalars[p] * (program.cost[p] + sign * multipliers[row])
        objective += point.scalars[p] * program.cost[p]
    for i in range(surplus.shape[0]):
        mismatch += surplus[i] * multipliers[i]
        residual = larger(magnitude(surplus[i]) / (1.0 + magnitude(program.bound[i])), residual)
    return gap, larger(residual, (magnitude(gap) + magnitude(mismatch)) / larger(magnitude(objective), 1.0))


@part
def _advance(solver: Solver, parameters: Parameters, gap: Real, running: Mask) -> None:
    _, structure, point, change, _, system = solver
    degree = point.blocks.shape[0] * point.blocks.shape[1] + 2 * structure.links + point.scalars.shape[0]
    primal, dual = 1.0 + 0.0 * gap, 1.0 + 0.0 * gap
    for correcting in (False, True):
        short = 1.0 - smaller(primal, dual)
        set_right_side(solver, (short * short * short + 0.02) * gap * (1.0 / degree), correcting)
        direction(solver, correcting)
        primal, dual = small_cone_steps(solver)
    primal = longest_step(point.blocks, change.blocks, primal, parameters.step_fractions, system, running)
    dual = longest_step(point.dual_blocks, change.dual_blocks, dual, parameters.step_fractions, system, running)
    fraction = 0.85 + 0.14 * smaller(primal, dual)
    _move(point, change.whole, fraction * primal, fraction * dual)


@part
def solve_step(solver: Solver, parameters: Parameters, wanted: Mask) -> Mask:
    """The `wanted` lanes' answers go to `best`; returns which converged. A failed warm start is repeated cold."""
    point, best, enough = solver.point.whole, solver.best.whole, parameters.reduced_accuracy * parameters.accuracy
    find_spans(solver.program, solver.structure, solver.system, wanted)
    warm, least_error = wanted & (solver.best.scalars[0] > 0), where(wanted, math.inf, math.inf)
    while lanes_of(wanted):
        _cold_start(solver)
        if lanes_of(warm):
            _warm_start(solver, parameters, warm)
        running, factored, least_error = wanted, wanted, where(wanted, math.inf, least_error)
        for iteration in range(parameters.max_iterations):
            gap, error = _gap_and_error(solver)
            error = where(factored, error, math.inf)
            stalled = (error > least_error) & (least_error <= enough / 10)
            better = running & (error < least_error)
            # Algorithms 1 and 2 have no use for an iterate that has not converged.
            kept = better & (error <= enough) if parameters.kind != GIVEN else better if iteration else running
            for i in range(point.shape[0] if lanes_of(kept) else 0):
                best[i] = where(kept, point[i], best[i])
            least_error = where(better, error, least_error)
            running = running & (error > parameters.accuracy) & (error < math.inf) & ~stalled
            if not lanes_of(running):
                break
            factored = factor(solver)
            _advance(solver, parameters, gap, running)
        wanted = warm & (least_error > enough)
        warm = warm & ~warm
    return least_error <= enough
