"""Dense linear algebra on small matrices."""

import math

from starnet.kernels.language.arithmetic import inner, power
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Complex, Mask, Real, conj, imag, lanes_of, real, sqrt, times_j, where
from starnet.kernels.language.parts import inline, part

POWER_ITERATIONS = 200


@inline
def _plus(total: Complex, left: Complex, right: Complex) -> Complex:
    """total + left · conj(right), written so that it becomes four fused multiply-adds."""
    return total + left * real(right) - times_j(left) * imag(right)


@inline
def dot(left: Grid, right: Grid, count: int) -> Complex:
    """Σ left · conj(right) over the first `count`."""
    total = 0j
    for k in range(count):
        total += left[k] * conj(right[k])
    return total


@part
def times_adjoint(out: Grid, left: Grid, right: Grid, rows: int, count: int, lower: bool) -> None:
    """The first `rows` of left · rightᴴ, summed over `count` columns. With `lower`, little but the lower triangle.

    Four entries are summed at a time, as they share their loads. An odd size repeats its last row or column.
    """
    for i in range(0, rows, 2):
        below, columns = min(i + 1, rows - 1), min(i + 2, rows) if lower else out.shape[1]
        for j in range(0, columns, 2):
            beside = min(j + 1, columns - 1)
            a = b = c = d = 0j
            for k in range(count):
                upper, under, first, second = left[i, k], left[below, k], right[j, k], right[beside, k]
                a, b = _plus(a, upper, first), _plus(b, upper, second)
                c, d = _plus(c, under, first), _plus(d, under, second)
            out[i, j], out[i, beside], out[below, j], out[below, beside] = a, b, c, d


@inline
def square_times_adjoint(out: Grid, left: Grid, right: Grid) -> None:
    times_adjoint(out, left, right, out.shape[0], out.shape[0], False)


@part
def real_dot(left: Grid, right: Grid) -> Real:
    total = 0.0
    for k in range(left.shape[0]):
        total += inner(left[k], right[k])
    return total


@part
def form(hermitian: Grid, row: Grid) -> Real:
    """row · H · rowᴴ, from the lower triangle."""
    total = 0.0
    for i in range(row.shape[0]):
        total += real(row[i] * (dot(hermitian[i], row, i) * 2.0 + conj(row[i]) * real(hermitian[i, i])))
    return total


@part
def cholesky(factor: Grid, matrix: Grid, change: Grid, length: Real) -> Mask:
    """The lower factor of matrix + length · change, with the reciprocals of its diagonal; whether that is definite."""
    least, last = 1.0, factor.shape[0] - 1
    for j in range(last + 1):
        scale = 1.0
        for i in range(j, last + 1, 2):
            below, a, b = min(i + 1, last), 0j, 0j
            for k in range(j):
                shared = factor[j, k]
                a, b = _plus(a, factor[i, k], shared), _plus(b, factor[below, k], shared)
            a, b = matrix[i, j] + change[i, j] * length - a, matrix[below, j] + change[below, j] * length - b
            if i == j:
                scale = 1.0 / sqrt(real(a))
            factor[i, j], factor[below, j] = a * scale, b * scale
        # A pivot that is not positive makes this NaN.
        factor[j, j], least = scale, least + 0.0 * scale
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
def top_eigenpair(block: Grid, leading: Grid, image: Grid, wanted: Mask) -> Real:
    """λmax, by power iteration on the conjugated vector `leading`, which is seldom far off."""
    size, top = leading.shape[0], 0.0
    for _ in range(POWER_ITERATIONS):
        length, moved = 0.0, 0.0
        for i in range(size):
            image[i] = dot(leading, block[i], size)
            length += power(image[i])
        top = where(wanted, sqrt(length), top)
        scale = 1.0 / top
        for i in range(size):
            entry = where(length > 1e-200, image[i] * scale, 1.0 / math.sqrt(size))
            moved += power(entry - leading[i])
            leading[i] = where(wanted, entry, leading[i])
        wanted = wanted & (moved > 1e-14)
        if not lanes_of(wanted):
            break
    return top
