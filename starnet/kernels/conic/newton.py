"""The Newton system at an iterate. `conic.native.newton` and `conic.native.hyperbolic` are the reference."""

import numpy as np

from starnet.kernels.conic.matrices import cholesky, invert, square_times_adjoint
from starnet.kernels.conic.records import Iterate, Solver, Structure, System
from starnet.kernels.conic.rows import add_rows, adjoint, relative_adjoint, schur
from starnet.kernels.language.arithmetic import larger
from starnet.kernels.language.cholesky import factor_real, solve_real
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Mask, Real, conj, lanes_of, sqrt, where
from starnet.kernels.language.parts import inline, part


@inline
def place(structure: Structure, scalar: int) -> tuple[int, float]:
    """The row of a slack or an excess, and its sign there."""
    if scalar < structure.slacks:
        return structure.links + scalar, 1.0
    return structure.links + scalar - structure.slacks, -1.0


@inline
def scalar_adjoint(structure: Structure, multipliers: Grid, scalar: int) -> Real:
    """Gᵀ y."""
    row, sign = place(structure, scalar)
    return sign * multipliers[row]


@inline
def _linearised(inverse: Grid, link: int, dual: Iterate, first: Real, second: Real) -> tuple[Real, Real, Real]:
    """sym(Z ΔX X⁻¹) of one link's cone, for a diagonal ΔX."""
    corner, scale = dual.corner[link], inverse[2, link]
    upper, lower = dual.multipliers[link] * first, dual.multipliers[inverse.shape[1] + link] * second
    across = (upper + lower) * scale + corner * (inverse[0, link] * first + inverse[1, link] * second)
    return (
        upper * inverse[0, link] + corner * scale * second,
        lower * inverse[1, link] + corner * scale * first,
        across * 0.5,
    )


@inline
def _scale_pair(pair_scaling: Grid, link: int, first: Real, second: Real) -> tuple[Real, Real]:
    coupling = pair_scaling[2, link]
    return pair_scaling[0, link] * first + coupling * second, pair_scaling[1, link] * second + coupling * first


@part
def factor(solver: Solver) -> Mask:
    """Build and factor the Schur matrix; returns whether it and the dual blocks are definite."""
    program, structure, point, _, _, system = solver
    links, matrix, inverse = structure.links, system.schur, system.pair_inverse
    factored = invert(system.dual_inverse[0], point.dual_blocks[0], system.square)
    for j in range(1, point.blocks.shape[0]):
        factored = factored & invert(system.dual_inverse[j], point.dual_blocks[j], system.square)
    schur(program, structure, point.blocks, system)
    for k in range(links):
        scale = 1.0 / (point.pairs[0, k] * point.pairs[1, k] - 1.0)
        inverse[0, k], inverse[1, k], inverse[2, k] = point.pairs[1, k] * scale, point.pairs[0, k] * scale, scale
        upper, lower = point.multipliers[k] * inverse[0, k], point.multipliers[links + k] * inverse[1, k]
        coupling = point.corner[k] * scale
        scale = 1.0 / (upper * lower - coupling * coupling)
        system.pair_scaling[0, k], system.pair_scaling[1, k] = lower * scale, upper * scale
        system.pair_scaling[2, k] = -coupling * scale
        matrix[k, k] += lower * scale
        matrix[links + k, links + k] += upper * scale
        matrix[links + k, k] -= coupling * scale
    for p in range(point.scalars.shape[0]):
        row = place(structure, p)[0]
        system.dual_scalars[p] = program.cost[p] + scalar_adjoint(structure, point.multipliers, p)
        matrix[row, row] += point.scalars[p] / system.dual_scalars[p]
    for i in range(matrix.shape[0]):
        matrix[i, i] *= 1 + 1e-14
    return factored & factor_real(matrix)


@part
def set_right_side(solver: Solver, mu: Real, correcting: bool) -> None:
    """At μ = 0, or at the central path less the second-order term of the predictor in `change`."""
    _, structure, point, change, _, system = solver
    links, target, inverse, size = structure.links, system.right_pairs, system.pair_inverse, system.square.shape[0]
    for k in range(links):
        target[0, k], target[1, k] = -point.multipliers[k], -point.multipliers[links + k]
        target[2, k] = -point.corner[k]
        if correcting:
            second_order = _linearised(inverse, k, change, change.pairs[0, k], change.pairs[1, k])
            for entry in range(3):
                target[entry, k] += mu * inverse[entry, k] - second_order[entry]
    for p in range(point.scalars.shape[0]):
        system.right_scalars[p] = 0.0
        if correcting:
            system.right_scalars[p] = (
                mu - change.scalars[p] * scalar_adjoint(structure, change.multipliers, p)
            ) / system.dual_scalars[p]
    for j in range(point.blocks.shape[0] if correcting else 0):
        square_times_adjoint(system.square, change.blocks[j], system.relative[j])
        for i in range(size):
            for k in range(i + 1):
                product = (system.square[i, k] + conj(system.square[k, i])) * 0.5
                system.right_blocks[j, i, k] = system.dual_inverse[j, i, k] * mu - product


@part
def direction(solver: Solver, correcting: bool) -> None:
    """The HKM direction for the right-hand side that was set, into `change`."""
    program, structure, point, change, _, system = solver
    links, target, right, size = structure.links, system.right_pairs, change.multipliers, system.square.shape[0]
    for i in range(right.shape[0]):
        right[i] = -program.bound[i]
    if correcting:
        add_rows(program, structure, system.right_blocks, system, right, False)
    for k in range(links):
        first, second = _scale_pair(system.pair_scaling, k, target[0, k], target[1, k])
        right[k] += point.pairs[0, k] + first
        right[links + k] += point.pairs[1, k] + second
    for p in range(point.scalars.shape[0]):
        row, sign = place(structure, p)
        right[row] += sign * system.right_scalars[p]
    solve_real(system.schur, right)

    # The predictor needs ΔZ only as a factor of Z⁻¹ ΔZ.
    few_vectors = program.vectors.shape[1] < (size if correcting else 2 * size)
    if correcting or not few_vectors:
        adjoint(program, structure, right, system, change.dual_blocks)
    for j in range(point.blocks.shape[0]):
        if few_vectors:
            relative_adjoint(program, structure, right, j, system)
        else:
            square_times_adjoint(system.relative[j], system.dual_inverse[j], change.dual_blocks[j])
        square_times_adjoint(system.square, point.blocks[j], system.relative[j])
        for i in range(size):
            for k in range(i + 1):
                entry = -point.blocks[j, i, k] - (system.square[i, k] + conj(system.square[k, i])) * 0.5
                if correcting:
                    entry += system.right_blocks[j, i, k]
                change.blocks[j, k, i], change.blocks[j, i, k] = conj(entry), entry
    for k in range(links):
        first, second = _scale_pair(system.pair_scaling, k, target[0, k] - right[k], target[1, k] - right[links + k])
        change.pairs[0, k], change.pairs[1, k] = first, second
        change.corner[k] = target[2, k] - _linearised(system.pair_inverse, k, point, first, second)[2]
    for p in range(point.scalars.shape[0]):
        change.scalars[p] = system.right_scalars[p] - point.scalars[p] * (
            1.0 + scalar_adjoint(structure, right, p) / system.dual_scalars[p]
        )


@inline
def _pair_inverse_step(here: tuple[Real, Real, Real], change: tuple[Real, Real, Real]) -> Real:
    scale = 1.0 / (here[0] * here[1] - here[2] * here[2])
    half = ((here[0] * change[1] + here[1] * change[0]) * 0.5 - here[2] * change[2]) * scale
    return sqrt(larger(half * half - (change[0] * change[1] - change[2] * change[2]) * scale, 0.0)) - half


@part
def small_cone_steps(solver: Solver) -> tuple[Real, Real]:
    """The longest primal and dual steps along `change` that the 2 × 2 and scalar cones allow, up to 1."""
    program, structure, point, change, _, _ = solver
    links, here, there = structure.links, point.multipliers, change.multipliers
    primal, dual = 1.0, 1.0
    for k in range(links):
        pair = (point.pairs[0, k], point.pairs[1, k], 1.0)
        primal = larger(_pair_inverse_step(pair, (change.pairs[0, k], change.pairs[1, k], 0.0)), primal)
        dual_pair = (here[k], here[links + k], point.corner[k])
        dual = larger(_pair_inverse_step(dual_pair, (there[k], there[links + k], change.corner[k])), dual)
    for p in range(point.scalars.shape[0]):
        primal = larger(-change.scalars[p] / point.scalars[p], primal)
        dual = larger(
            -scalar_adjoint(structure, there, p) / (program.cost[p] + scalar_adjoint(structure, here, p)), dual
        )
    return 1.0 / primal, 1.0 / dual


@part
def longest_step(blocks: Grid, change: Grid, cap: Real, fractions: np.ndarray, system: System, wanted: Mask) -> Real:
    """The longest of the fractions of `cap` at which the blocks stay definite, by Cholesky trials.

    They go down from the longest, which is the answer most of the time.
    """
    length = cap
    for j in range(blocks.shape[0]):
        while True:
            failed = wanted & (length > 0) & ~cholesky(system.square, blocks[j], change[j], length)
            if not lanes_of(failed):
                break
            shorter = 0.0
            for index in range(len(fractions)):
                shorter = where(cap * fractions[index] < length, cap * fractions[index], shorter)
            length = where(failed, shorter, length)
    return length
