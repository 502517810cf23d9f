"""The combined channels h_k = (g_k ∘ θ_side(k)) F, and the adjoint of that map.

Both go through the elements a tile at a time, so that a large surface is read once and the rest stays in the cache.
`tile` is scratch of shape [K, T].
"""

from starnet.kernels.language.grids import view
from starnet.kernels.language.lanes import conj, where
from starnet.kernels.language.parts import part
from starnet.kernels.language.products import ACCUMULATE, CONJUGATE_RIGHT, PLAIN, TRANSPOSE_RIGHT, multiply
from starnet.kernels.records import Grid


@part
def combine(incoming: Grid, outgoing: Grid, side: Grid, theta: Grid, tile: Grid, out: Grid) -> None:
    """out: [K, N], without the direct link."""
    (elements, antennas), (users, width) = incoming.shape, tile.shape
    for first in range(0, elements, width):
        count = min(width, elements - first)
        through = view(tile, 0, users, count)
        for k in range(users):
            behind = side[k] > 0
            for m in range(count):
                through[k, m] = outgoing[k, first + m] * where(behind, theta[1, first + m], theta[0, first + m])
        multiply(out, through, view(incoming, first * antennas, count, antennas), ACCUMULATE if first else PLAIN)


@part
def combine_adjoint(incoming: Grid, outgoing: Grid, side: Grid, gradient: Grid, tile: Grid, out: Grid) -> None:
    """From ∇h [K, N] to out [2, M]:  ∇θ_s,m = Σ_{k on side s} conj(g_km) (∇h Fᴴ)_km."""
    (elements, antennas), (users, width) = incoming.shape, tile.shape
    for first in range(0, elements, width):
        count = min(width, elements - first)
        through = view(tile, 0, users, count)
        multiply(
            through, gradient, view(incoming, first * antennas, count, antennas), TRANSPOSE_RIGHT | CONJUGATE_RIGHT
        )
        for m in range(count):
            both, behind = 0j, 0j
            for k in range(users):
                term = through[k, m] * conj(outgoing[k, first + m])
                both, behind = both + term, behind + term * side[k]
            out[0, first + m], out[1, first + m] = both - behind, behind
