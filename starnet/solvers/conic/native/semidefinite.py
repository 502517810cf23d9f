"""The Hermitian blocks, and the low-rank rows that act on them."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from starnet.core.batch import Batch, power
from starnet.solvers.conic.step import Step

# Fractions of the cap at which a step is tried; their number is a power of two.
STEP_FRACTIONS = (0, 0.003, 0.02, 0.06, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.78, 0.85, 0.91, 0.96, 1)


@dataclass(frozen=True, eq=False)
class Rows(Batch):
    """The map A(X)_i = Σ_j Σ_r coef[i, j, r] v_jrᴴ X_j v_jr, over R vectors and the n unit vectors.

    vectors: [B, J, n, R]. conjugates: [B, J, R, n], their conjugate transpose. coef: [B, J·(R + n), rows].
    """

    vectors: Tensor
    conjugates: Tensor
    coef: Tensor

    @classmethod
    def of(cls, step: Step) -> "Rows":
        parts = (step.vectors, step.vectors.mH.resolve_conj(), step.coef.flatten(2).mT)
        return cls(*(part.contiguous() for part in parts))

    def apply(self, blocks: Tensor) -> Tensor:
        """A of the Hermitian part of any blocks [B, J, n, n]: [B, rows]."""
        forms = (self.conjugates.mT * (blocks @ self.vectors)).sum(-2)
        terms = torch.cat([forms.real, blocks.diagonal(dim1=-2, dim2=-1).real], -1)
        return (terms.flatten(1)[:, None] @ self.coef)[:, 0]

    def adjoint(self, multipliers: Tensor) -> Tensor:
        """A*(y) = V diag(·) Vᴴ + diag(·): [B, rows] → [B, J, n, n]."""
        draws, blocks, _, count = self.vectors.shape
        weights = (multipliers[:, None] @ self.coef.mT).view(draws, blocks, -1).to(self.vectors.dtype)
        result = (self.vectors * weights[..., None, :count]) @ self.conjugates
        result.diagonal(dim1=-2, dim2=-1).add_(weights[..., count:])
        return result

    def magnitude(self, multipliers: Tensor) -> Tensor:
        """[B]: the norm of the largest term of A*(y), before any of them cancel."""
        lengths = pad(power(self.vectors).sum(-2), (0, self.vectors.shape[-2]), value=1).flatten(1)
        return (lengths[..., None] * self.coef * multipliers[:, None]).abs().amax((1, 2))

    def schur(self, primal: Tensor, dual_inverse: Tensor) -> Tensor:
        """The Schur matrix Σ_j coef Re[(Vᴴ X V) ⊙ conj(Vᴴ Z⁻¹ V)] coefᵀ.

        With V = [vectors | I], three of the four parts of each Gram matrix need no product with a unit vector.
        """
        count, blocks = self.vectors.shape[-1], self.vectors.shape[1]
        primal_mixed, dual_mixed = primal @ self.vectors, dual_inverse @ self.vectors
        size = count + primal.shape[-1]
        kernel = self.coef.new_empty(len(primal), blocks, size, size)
        _real_product(self.conjugates @ primal_mixed, self.conjugates @ dual_mixed, kernel[..., :count, :count])
        _real_product(primal_mixed, dual_mixed, kernel[..., count:, :count])
        _real_product(primal, dual_inverse, kernel[..., count:, count:])
        kernel[..., :count, count:] = kernel[..., count:, :count].mT
        weighted = kernel @ self.coef.unflatten(1, (blocks, size))
        return self.coef.mT @ weighted.flatten(1, 2)


def _real_product(left: Tensor, right: Tensor, out: Tensor) -> None:
    products = torch.view_as_real(left) * torch.view_as_real(right)
    torch.add(products[..., 0], products[..., 1], out=out)


def hermitian_part(blocks: Tensor) -> Tensor:
    return torch.lerp(blocks, blocks.mH, 0.5)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Σ_j Re Tr(left_j right_jᴴ): [B]."""
    return (torch.view_as_real(left) * torch.view_as_real(right)).flatten(1).sum(-1)


def inverse(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses of blocks [B, J, n, n], and [B] whether all are positive definite."""
    factor, info = torch.linalg.cholesky_ex(blocks.mT)
    identity = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    return whitener.mT @ whitener.conj(), (info == 0).all(-1)


def longest_step(blocks: Tensor, change: Tensor, cap: Tensor) -> Tensor:
    """[B]: the longest of the fractions of `cap` at which the blocks stay definite, by Cholesky bisection.

    An eigenvalue would give the exact length, but costs more and, on a GPU, waits for the host.
    """
    lengths = cap[:, None] * _falling_fractions(cap.device)
    blocks, change = torch.view_as_real(blocks), torch.view_as_real(change)
    too_long = torch.zeros_like(lengths[:, :1], dtype=torch.long)
    stride = len(STEP_FRACTIONS) // 2
    while stride:
        length = lengths[:, stride - 1 :].gather(1, too_long).view(-1, 1, 1, 1, 1)
        info = torch.linalg.cholesky_ex(torch.view_as_complex(torch.addcmul(blocks, change, length)).mT).info
        too_long.add_(info.any(-1, keepdim=True), alpha=stride)
        stride //= 2
    return lengths.gather(1, too_long)[:, 0]


@functools.cache
def _falling_fractions(device: torch.device) -> Tensor:
    return torch.tensor(STEP_FRACTIONS[::-1], dtype=torch.float64, device=device)
