"""The product of two complex matrices of lanes, which is where the ascent spends most of its arithmetic."""

from starnet.kernels.language.lanes import Complex, conj, imag, real, times_j
from starnet.kernels.language.parts import inline, part
from starnet.kernels.records import Grid

# The forms of a product, to be joined by `|`.
PLAIN, TRANSPOSE_LEFT, TRANSPOSE_RIGHT, CONJUGATE_RIGHT, ACCUMULATE = 0, 1, 2, 4, 8


@inline
def _plus_product(total: Complex, left: Complex, right: Complex) -> Complex:
    """Written so that it becomes four fused multiply-adds."""
    return total + right * real(left) + times_j(right) * imag(left)


@part
def multiply(out: Grid, left: Grid, right: Grid, form: int) -> None:
    """out = left · right, or out += left · right, with the factors transposed or conjugated as `form` says.

    Four entries are summed at a time, so that each number that is loaded serves twice. An odd size repeats its last
    row or column.
    """
    rows, columns = out.shape
    inner, row_step, left_step = left.shape[1], left.shape[1], 1
    if form & TRANSPOSE_LEFT:
        inner, row_step, left_step = left.shape[0], 1, left.shape[1]
    column_step, right_step = (right.shape[1], 1) if form & TRANSPOSE_RIGHT else (1, right.shape[1])
    for i in range(0, rows, 2):
        below = min(i + 1, rows - 1)
        for j in range(0, columns, 2):
            beside = min(j + 1, columns - 1)
            a, b, c, d = 0j, 0j, 0j, 0j
            if form & ACCUMULATE:
                a, b, c, d = out[i, j], out[i, beside], out[below, j], out[below, beside]
            for n in range(inner):
                first = right[0, j * column_step + n * right_step]
                second = right[0, beside * column_step + n * right_step]
                if form & CONJUGATE_RIGHT:
                    first, second = conj(first), conj(second)
                upper, lower = left[0, i * row_step + n * left_step], left[0, below * row_step + n * left_step]
                a, b = _plus_product(a, upper, first), _plus_product(b, upper, second)
                c, d = _plus_product(c, lower, first), _plus_product(d, lower, second)
            out[i, j], out[i, beside], out[below, j], out[below, beside] = a, b, c, d
