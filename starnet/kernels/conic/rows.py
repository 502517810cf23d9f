"""The low-rank rows that act on the blocks. `conic.native.semidefinite.Rows` is the reference."""

from starnet.kernels.conic.matrices import form, real_dot, times_adjoint
from starnet.kernels.conic.records import Program, Structure, System
from starnet.kernels.language.arithmetic import inner
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Mask, Real, conj, lanes_of, magnitude, real
from starnet.kernels.language.parts import inline, part


@part
def find_spans(program: Program, structure: Structure, system: System, running: Mask) -> None:
    """Most coefficients are zero in every lane, and a side's block meets only its own users' vectors."""
    (rows, blocks, terms), (_, count, size), used = program.coef.shape, program.vectors.shape, structure.used
    for j in range(blocks):
        for r in range(count):
            used[j, r] = 0
        for i in range(rows):
            first, last = terms, 0
            for t in range(terms):
                if lanes_of(running & ~(magnitude(program.coef[i, j, t]) <= 0)):
                    first, last = min(first, t), t + 1
            structure.spans[i, j, 0], structure.spans[i, j, 1] = first, last
            for r in range(first, min(last, count)):
                used[j, r] = 1
        place = 0
        for r in range(count):
            if used[j, r]:
                for i in range(size):
                    entry = program.vectors[j, r, i]
                    system.vectors[j, place, i], system.columns[j, i, place] = entry, conj(entry)
                used[j, place], place = r, place + 1
        structure.counts[j] = place


@inline
def _row_times(program: Program, structure: Structure, i: int, j: int, terms: Grid) -> Real:
    total = 0.0
    for t in range(structure.spans[i, j, 0], structure.spans[i, j, 1]):
        total += program.coef[i, j, t] * terms[t]
    return total


@part
def add_rows(program: Program, structure: Structure, blocks: Grid, system: System, rows: Grid, primal: bool) -> None:
    """rows += A(blocks). For the `primal` iterate it goes by way of Vᴴ X, which the Schur matrix needs next."""
    (_, count, size), terms = program.vectors.shape, system.terms
    for j in range(blocks.shape[0]):
        vectors, mixed = system.vectors[j], system.mixed[0, j]
        times_adjoint(mixed, vectors, blocks[j], structure.counts[j] if primal else 0, size, False)
        for r in range(structure.counts[j]):
            terms[structure.used[j, r]] = real_dot(mixed[r], vectors[r]) if primal else form(blocks[j], vectors[r])
        for i in range(size):
            terms[count + i] = real(blocks[j, i, i])
        for i in range(rows.shape[0]):
            rows[i] += _row_times(program, structure, i, j, terms)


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
    (_, count, size), terms = program.vectors.shape, system.terms
    for j in range(blocks.shape[0]):
        weigh_terms(program, structure, multipliers, j, terms)
        for r in range(structure.counts[j]):
            weight = terms[structure.used[j, r]]
            for i in range(size):
                system.weighted[i, r] = system.columns[j, i, r] * weight
        times_adjoint(blocks[j], system.weighted, system.columns[j], size, structure.counts[j], True)
        for i in range(size):
            for k in range(i):
                blocks[j, k, i] = conj(blocks[j, i, k])
            blocks[j, i, i] = real(blocks[j, i, i]) + terms[count + i]


@part
def relative_adjoint(program: Program, structure: Structure, multipliers: Grid, j: int, system: System) -> None:
    """Z⁻¹ A*(multipliers) of one block, from Vᴴ Z⁻¹. With few vectors that costs less than the product."""
    (_, count, size), terms, relative = program.vectors.shape, system.terms, system.relative[j]
    weigh_terms(program, structure, multipliers, j, terms)
    for r in range(structure.counts[j]):
        weight = terms[structure.used[j, r]]
        for i in range(size):
            system.weighted[i, r] = conj(system.mixed[1, j, r, i]) * weight
    times_adjoint(relative, system.weighted, system.columns[j], size, structure.counts[j], False)
    for i in range(size):
        for k in range(size):
            relative[i, k] += system.dual_inverse[j, i, k] * terms[count + k]


@part
def _kernel(structure: Structure, j: int, primal: Grid, system: System) -> None:
    """Re[(Vᴴ X V) ⊙ conj(Vᴴ Z⁻¹ V)] of one block, with the unit vectors as the last columns of V."""
    vectors, inverse = system.vectors[j], system.dual_inverse[j]
    kernel, mixed, gram = system.kernel, system.mixed, system.gram
    (count, size), used = vectors.shape, structure.counts[j]
    times_adjoint(mixed[1, j], vectors, inverse, used, size, False)
    for half in range(2):
        times_adjoint(gram[half], mixed[half, j], vectors, used, size, True)
    for r in range(used):
        term = structure.used[j, r]
        for i in range(size):
            kernel[term, count + i] = kernel[count + i, term] = inner(mixed[0, j, r, i], mixed[1, j, r, i])
        for s in range(r + 1):
            other = structure.used[j, s]
            kernel[term, other] = kernel[other, term] = inner(gram[0, r, s], gram[1, r, s])
    for i in range(size):
        for k in range(size):
            kernel[count + i, count + k] = inner(primal[i, k], inverse[i, k])


@part
def schur(program: Program, structure: Structure, primal: Grid, system: System) -> None:
    """The blocks' part of the Schur matrix, in its lower triangle."""
    coef, spans, matrix, weighted = program.coef, structure.spans, system.schur, system.terms
    rows, blocks, _ = coef.shape
    for a in range(rows):
        for b in range(a + 1):
            matrix[a, b] = 0.0
    for j in range(blocks):
        _kernel(structure, j, primal[j], system)
        # No row so far has a term past this one.
        terms = 0
        for a in range(rows):
            first, last = spans[a, j, 0], spans[a, j, 1]
            if first >= last:
                continue
            terms = max(terms, last)
            for t in range(terms):
                weighted[t] = coef[a, j, first] * system.kernel[first, t]
            for s in range(first + 1, last):
                for t in range(terms):
                    weighted[t] += coef[a, j, s] * system.kernel[s, t]
            for b in range(a + 1):
                matrix[a, b] += _row_times(program, structure, b, j, weighted)
