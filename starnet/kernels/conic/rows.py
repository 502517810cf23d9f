"""The low-rank rows that act on the blocks. `conic.native.semidefinite.Rows` is the reference."""

import numpy as np

from starnet.kernels.conic.matrices import form
from starnet.kernels.conic.records import Program, Structure, System
from starnet.kernels.language.arithmetic import inner
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Mask, conj, lanes_of, magnitude, real
from starnet.kernels.language.parts import part


@part
def find_spans(program: Program, structure: Structure, running: Mask) -> None:
    """Most coefficients are zero in every lane, and a side's block meets only its own users' vectors."""
    (rows, blocks, terms), count = program.coef.shape, program.vectors.shape[1]
    for j in range(blocks):
        for r in range(count):
            structure.used[j, r] = 0
        for i in range(rows):
            first, last = terms, 0
            for t in range(terms):
                if lanes_of(running & ~(magnitude(program.coef[i, j, t]) <= 0)):
                    first, last = min(first, t), t + 1
            structure.spans[i, j, 0], structure.spans[i, j, 1] = first, last
            for r in range(first, min(last, count)):
                structure.used[j, r] = 1


@part
def add_rows(program: Program, structure: Structure, blocks: Grid, terms: Grid, rows: Grid) -> None:
    """rows += A(blocks)."""
    _, count, size = program.vectors.shape
    for j in range(blocks.shape[0]):
        for r in range(count):
            if structure.used[j, r]:
                terms[r] = form(blocks[j], program.vectors[j, r])
        for i in range(size):
            terms[count + i] = real(blocks[j, i, i])
        for i in range(rows.shape[0]):
            for t in range(structure.spans[i, j, 0], structure.spans[i, j, 1]):
                rows[i] += program.coef[i, j, t] * terms[t]


@part
def weigh_terms(program: Program, structure: Structure, multipliers: Grid, j: int, terms: Grid) -> None:
    for t in range(terms.shape[0]):
        terms[t] = 0.0
    for i in range(multipliers.shape[0]):
        for t in range(structure.spans[i, j, 0], structure.spans[i, j, 1]):
            terms[t] += program.coef[i, j, t] * multipliers[i]


@part
def adjoint(program: Program, structure: Structure, multipliers: Grid, system: System, blocks: Grid) -> None:
    """blocks = A*(multipliers)."""
    (_, count, size), terms, vectors, weighted = program.vectors.shape, system.terms, system.mixed[0], system.mixed[1]
    for j in range(blocks.shape[0]):
        weigh_terms(program, structure, multipliers, j, terms)
        used = 0
        for r in range(count):
            if structure.used[j, r]:
                for i in range(size):
                    vectors[used, i] = program.vectors[j, r, i]
                    weighted[used, i] = conj(program.vectors[j, r, i]) * terms[r]
                used += 1
        for i in range(size):
            for k in range(i + 1):
                total = 0j
                for r in range(used):
                    total += weighted[r, i] * vectors[r, k]
                blocks[j, k, i], blocks[j, i, k] = conj(total), total
            blocks[j, i, i] = real(blocks[j, i, i]) + terms[count + i]


@part
def _kernel(vectors: Grid, used: np.ndarray, primal: Grid, inverse: Grid, system: System) -> None:
    """Re[(Vᴴ X V) ⊙ conj(Vᴴ Z⁻¹ V)], with the unit vectors as the last columns of V."""
    (count, size), kernel, with_primal, with_inverse = vectors.shape, system.kernel, system.mixed[0], system.mixed[1]
    for r in range(count):
        if not used[r]:
            continue
        for i in range(size):
            one, other = 0j, 0j
            for k in range(size):
                one, other = one + vectors[r, k] * conj(primal[i, k]), other + vectors[r, k] * conj(inverse[i, k])
            with_primal[r, i], with_inverse[r, i] = one, other
            kernel[r, count + i] = kernel[count + i, r] = inner(one, other)
        for s in range(r + 1):
            if used[s]:
                one, other = 0j, 0j
                for k in range(size):
                    shared = conj(vectors[s, k])
                    one, other = one + with_primal[r, k] * shared, other + with_inverse[r, k] * shared
                kernel[r, s] = kernel[s, r] = inner(one, other)
    for i in range(size):
        for k in range(size):
            kernel[count + i, count + k] = inner(primal[i, k], inverse[i, k])


@part
def schur(program: Program, structure: Structure, primal: Grid, system: System) -> None:
    """The blocks' part of the Schur matrix, in its lower triangle."""
    coef, spans, matrix, weighted = program.coef, structure.spans, system.schur, system.terms
    rows, blocks, terms = coef.shape
    for a in range(rows):
        for b in range(a + 1):
            matrix[a, b] = 0.0
    for j in range(blocks):
        _kernel(program.vectors[j], structure.used[j], primal[j], system.dual_inverse[j], system)
        for a in range(rows):
            first, last = spans[a, j, 0], spans[a, j, 1]
            if first >= last:
                continue
            for t in range(terms):
                weighted[t] = coef[a, j, first] * system.kernel[first, t]
            for s in range(first + 1, last):
                for t in range(terms):
                    weighted[t] += coef[a, j, s] * system.kernel[s, t]
            for b in range(a + 1):
                for t in range(spans[b, j, 0], spans[b, j, 1]):
                    matrix[a, b] += coef[b, j, t] * weighted[t]
