"""Dense linear algebra on small matrices."""

from starnet.kernels.language.arithmetic import inner, power
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Complex, Mask, Real, conj, real, sqrt
from starnet.kernels.language.parts import inline, part


@inline
def dot(left: Grid, right: Grid, count: int) -> Complex:
    """Σ left · conj(right) over the first `count`."""
    total = 0j
    for k in range(count):
        total += left[k] * conj(right[k])
    return total


@part
def times_adjoint(out: Grid, left: Grid, right: Grid) -> None:
    """left · rightᴴ of square matrices, two rows at a time, as they share their loads."""
    size = out.shape[0]
    for i in range(0, size, 2):
        other = min(i + 1, size - 1)
        for j in range(size):
            upper, lower = 0j, 0j
            for k in range(size):
                shared = conj(right[j, k])
                upper, lower = upper + left[i, k] * shared, lower + left[other, k] * shared
            out[i, j], out[other, j] = upper, lower


@part
def form(hermitian: Grid, row: Grid) -> Real:
    """row · H · rowᴴ."""
    total = 0.0
    for i in range(row.shape[0]):
        total += real(hermitian[i, i]) * power(row[i]) + 2.0 * real(row[i] * dot(hermitian[i], row, i))
    return total


@part
def cholesky(factor: Grid, matrix: Grid, change: Grid, length: Real) -> Mask:
    """The lower factor of matrix + length · change, with the reciprocals of its diagonal; whether that is definite."""
    least = 1.0
    for j in range(factor.shape[0]):
        pivot = real(matrix[j, j]) + length * real(change[j, j])
        for k in range(j):
            pivot -= power(factor[j, k])
        scale = 1.0 / sqrt(pivot)
        # A pivot that is not positive makes this NaN.
        least += 0.0 * scale
        factor[j, j] = scale
        for i in range(j + 1, factor.shape[0]):
            factor[i, j] = (matrix[i, j] + change[i, j] * length - dot(factor[i], factor[j], j)) * scale
    return least > 0


@part
def invert(out: Grid, matrix: Grid, scratch: Grid) -> Mask:
    """The inverse of a Hermitian matrix, and whether that is definite."""
    size = out.shape[0]
    definite = cholesky(scratch, matrix, matrix, 0.0 * real(matrix[0, 0]))
    for i in range(size):
        for j in range(i):
            total = 0j
            for k in range(j, i):
                total += scratch[i, k] * scratch[k, j]
            scratch[i, j] = total * -real(scratch[i, i])
    for i in range(size):
        for j in range(i + 1):
            total = 0j
            for k in range(i, size):
                total += conj(scratch[k, i]) * scratch[k, j]
            out[j, i], out[i, j] = conj(total), total
    return definite


@part
def trace_of_product(left: Grid, right: Grid) -> Real:
    """Of Hermitian matrices."""
    total = 0.0
    for i in range(left.shape[0]):
        for j in range(i):
            total += 2.0 * inner(left[i, j], right[i, j])
        total += real(left[i, i]) * real(right[i, i])
    return total
