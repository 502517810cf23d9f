"""The most arithmetic that a core can do: the yardstick for the other kernels."""

from typing import Annotated, NamedTuple

from starnet.kernels.compiler import Kernel
from starnet.kernels.language import grids  # noqa: F401 (it teaches Numba the records)
from starnet.kernels.records import LANES, Allocated, Grid

# Enough independent sums to hide a multiply-add's latency.
CHAINS = 12


class Sums(NamedTuple):
    whole: Grid
    values: Annotated[Grid, "real 13"]


def peak(sums: Sums, rounds: int) -> None:
    x = sums.values
    a, b, c, d, e, f, k = x[0], x[1], x[2], x[3], x[4], x[5], x[12]
    g, h, i, j, m, n = x[6], x[7], x[8], x[9], x[10], x[11]
    for _ in range(rounds):
        a, b, c, d, e, f = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k, f * k + k
        g, h, i, j, m, n = g * k + k, h * k + k, i * k + k, j * k + k, m * k + k, n * k + k
    x[0] = a + b + c + d + e + f + g + h + i + j + m + n


_LOOPS = {bits: Kernel(peak) for bits in LANES}


def multiply_and_add(bits: int, rounds: int) -> int:
    """Returns the operations done."""
    _LOOPS[bits](Allocated(Sums, bits, ()), rounds)
    return 2 * rounds * CHAINS * LANES[bits]
