"""The cone t·s ≥ 1 in closed form: X = [[t, 1], [1, s]] ⪰ 0, with dual Z = [[ν, −η], [−η, σ]].

Tensors are [B, 2, L], holding (s, t) or (σ, ν) for L links; η is [B, 1, L]. The direction is the dual HKM one,
ΔZ = μ X⁻¹ − Z − sym(Z ΔX X⁻¹), which is short here because ΔX is diagonal.
"""

from torch import Tensor


def determinant(pair: Tensor, corner: Tensor) -> Tensor:
    return (pair[:, :1] * pair[:, 1:]).addcmul_(corner, corner, value=-1)


def complementarity(primal: Tensor, dual: Tensor, corner: Tensor) -> Tensor:
    """Σ Tr(X Z): [B]."""
    return (primal * dual - corner).sum((1, 2))


def off_centre(primal: Tensor, dual: Tensor, corner: Tensor, mu: Tensor) -> Tensor:
    """Σ Tr (X Z − μ I)²: [B]."""
    diagonal, across = primal * dual - corner - mu[:, None, None], dual - primal.flip(1) * corner
    return (diagonal.square().sum(1) + 2 * across.prod(1)).abs().sum(-1)


def inverse(primal: Tensor) -> tuple[Tensor, Tensor]:
    """X⁻¹, in the dual's coordinates."""
    scale = (primal[:, :1] * primal[:, 1:]).sub_(1).reciprocal_()
    return primal.flip(1) * scale, scale


def linearised_diagonal(primal_inverse: tuple[Tensor, Tensor], dual: Tensor, corner: Tensor, change: Tensor) -> Tensor:
    """Of sym(Z ΔX X⁻¹), in the dual's coordinates."""
    diagonal, scale = primal_inverse
    return (dual * change).mul_(diagonal).addcmul_(corner * scale, change.flip(1))


def corner_weights(primal_inverse: tuple[Tensor, Tensor], dual: Tensor, corner: Tensor) -> Tensor:
    """[B, 2, L]: with these weights, (Δs, Δt) sum to twice the corner of sym(Z ΔX X⁻¹)."""
    diagonal, scale = primal_inverse
    return (dual * scale).addcmul_(corner, diagonal)


def less_corner(corner: Tensor, weights: Tensor, change: Tensor) -> Tensor:
    first = corner.addcmul(weights[:, :1], change[:, :1], value=-0.5)
    return first.addcmul_(weights[:, 1:], change[:, 1:], value=-0.5)


def pair_scaling(primal_inverse: tuple[Tensor, Tensor], dual: Tensor, corner: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal and the off-diagonal of the 2×2 inverse of ΔX ↦ diag(linearised(ΔX))."""
    diagonal, coupling = dual * primal_inverse[0], corner * primal_inverse[1]
    scale = determinant(diagonal, coupling).reciprocal()
    return diagonal.flip(1) * scale, -coupling * scale


def inverse_step(here: Tensor, change: Tensor) -> Tensor:
    """[..., L]: the reciprocal of the longest step that stays in the cone, the larger root of a quadratic.

    Both are [..., 3, L]: the diagonal, and then the corner.
    """
    (a, b, c), (da, db, dc) = here.unbind(-2), change.unbind(-2)
    own, mixed = (a * b).addcmul_(c, c, value=-1), (a * db).addcmul_(b, da).addcmul_(c, dc, value=-2)
    discriminant = mixed.square().addcmul_(own, (da * db).addcmul_(dc, dc, value=-1), value=-4)
    return discriminant.clamp_(min=0).sqrt_().sub_(mixed).div_(own).div_(2)
