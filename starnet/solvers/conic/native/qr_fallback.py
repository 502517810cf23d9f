"""The Newton system for centring and gradients, which need more of its digits than a step towards the optimum does."""

import torch
from torch import Tensor

from starnet.solvers.conic.native.newton import Iterate, Newton, Program

# Below this least pivot, Cholesky's factor is replaced by a better one.
QR_PIVOT = 1e-10


class QrNewton(Newton):
    """Where the Schur matrix is nearly singular, its factor comes from a QR decomposition of its square root.

    Forming the matrix squares its condition. That matters with one antenna, in line of sight, and wherever the
    minimum rates leave almost no room: the rows are then nearly dependent.
    """

    def __init__(self, program: Program, point: Iterate) -> None:
        super().__init__(program, point)
        near_singular = (~(self.factored & (self.least_pivot() > QR_PIVOT))).nonzero()[:, 0]
        if len(near_singular):
            blocks, inside = _block_roots(program[near_singular], point[near_singular])
            root = torch.cat([blocks, self._small_cone_roots()[near_singular]], -1)
            self.factor[near_singular] = torch.linalg.qr(root.mT, mode="r").R.mT
            self.factored[near_singular] = inside & (self.least_pivot()[near_singular] > 0)

    def least_pivot(self) -> Tensor:
        """[B]: the least share of a diagonal entry of the Schur matrix that survives elimination."""
        squares = self.factor.square()
        return (squares.diagonal(dim1=1, dim2=2) / squares.sum(-1)).amin(-1)

    def _small_cone_roots(self) -> Tensor:
        """[B, rows, rows], whose Gram matrix is what the 2×2 and scalar cones add to the Schur matrix."""
        program, (own, coupling) = self.program, self.pair_scaling
        links = program.links
        diagonal = program.add_small_cones(torch.zeros_like(program.bound), own, self.scalar_ratio, unsigned=True)
        across = coupling[:, 0] * own[:, 0].rsqrt()
        diagonal[:, links : 2 * links] -= across.square()
        root = torch.diag_embed(diagonal.clamp(min=0).sqrt())
        root.diagonal(-links, 1, 2)[:, :links] = across
        return root


def _block_roots(program: Program, point: Iterate) -> tuple[Tensor, Tensor]:
    """Pᴴ A_i Q⁻ᴴ as rows [B, rows, 2 J n²], where X = P Pᴴ and Z = Q Qᴴ, and [B] whether both are definite."""
    primal, dual = torch.linalg.cholesky_ex(point.blocks), torch.linalg.cholesky_ex(point.dual_blocks)
    vectors = program.rows.vectors
    identity = torch.eye(vectors.shape[2], dtype=vectors.dtype, device=vectors.device).expand_as(point.blocks)
    columns = torch.cat([vectors, identity], -1)
    left, right = primal.L.mH @ columns, torch.linalg.solve_triangular(dual.L, columns, upper=False)
    coef = program.rows.coef.mT.unflatten(2, (vectors.shape[1], 1, -1))
    roots = (left[:, None] * coef) @ right.mH[:, None]
    return torch.view_as_real(roots).flatten(2), ((primal.info == 0) & (dual.info == 0)).all(-1)
