"""The cone t·s ≥ 1 in closed form: X = [[t, 1], [1, s]] ⪰ 0, with dual Z = [[ν, −η], [−η, σ]].

Tensors are [B, 2, L], holding (s, t) or (σ, ν) for L links; η is [B, 1, L]. The direction is the dual HKM one,
ΔZ = μ X⁻¹ − Z − sym(Z ΔX X⁻¹), which is short here because ΔX is diagonal.
"""

import torch
from torch import Tensor


def determinant(pair: Tensor, corner: Tensor | float) -> Tensor:
    return pair[:, :1] * pair[:, 1:] - corner * corner


def complementarity(primal: Tensor, dual: Tensor, corner: Tensor) -> Tensor:
    """Σ Tr(X Z): [B]."""
    return (primal * dual - corner).sum((1, 2))


def off_centre(primal: Tensor, dual: Tensor, corner: Tensor, mu: Tensor) -> Tensor:
    """Σ Tr (X Z − μ I)²: [B]."""
    diagonal, across = primal * dual - corner - mu[:, None, None], dual - primal.flip(1) * corner
    return (diagonal.square().sum(1) + 2 * across.prod(1)).abs().sum(-1)


def inverse(primal: Tensor) -> tuple[Tensor, Tensor]:
    """X⁻¹, in the dual's coordinates."""
    scale = determinant(primal, 1.0).reciprocal()
    return primal.flip(1) * scale, scale


def linearised(
    primal_inverse: tuple[Tensor, Tensor], dual: Tensor, corner: Tensor, change: Tensor
) -> tuple[Tensor, Tensor]:
    """sym(Z ΔX X⁻¹), in the dual's coordinates."""
    diagonal, scale = primal_inverse
    weighted = dual * change
    return (
        torch.addcmul(weighted * diagonal, corner * scale, change.flip(1)),
        torch.addcmul(weighted * scale, corner * diagonal, change).sum(1, keepdim=True) / 2,
    )


def pair_scaling(primal_inverse: tuple[Tensor, Tensor], dual: Tensor, corner: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal and the off-diagonal of the 2×2 inverse of ΔX ↦ diag(linearised(ΔX))."""
    diagonal, coupling = dual * primal_inverse[0], corner * primal_inverse[1]
    scale = determinant(diagonal, coupling).reciprocal()
    return diagonal.flip(1) * scale, -coupling * scale


def inverse_step(pair: Tensor, corner: Tensor | float, change: Tensor, corner_change: Tensor | float) -> Tensor:
    """[B]: the reciprocal of the longest step that stays in the cone, the larger root of a quadratic."""
    scale = determinant(pair, corner).reciprocal()
    half = ((pair * change.flip(1)).sum(1, keepdim=True) / 2 - corner * corner_change) * scale
    return ((half * half - determinant(change, corner_change) * scale).clamp(min=0).sqrt() - half).amax((1, 2))
