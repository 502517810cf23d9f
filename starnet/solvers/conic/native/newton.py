"""Iterates of the interior-point method, and the Newton system at one of them.

The step is put in standard form: minimise cost·x subject to A(X) + (s, t) + G x = bound, where x ≥ 0 gathers z and
e. The dual variables are kept exactly feasible, as functions of the multipliers y: Z = A*(y), (σ, ν) are the first
multipliers, and the dual of x is cost + Gᵀ y.

Here t stands for the step's 1/s, as the cone t·s ≥ 1 (see `hyperbolic`).
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from starnet.core.batch import Batch, per_draw
from starnet.solvers.conic.native import hyperbolic, semidefinite
from starnet.solvers.conic.native.semidefinite import Rows
from starnet.solvers.conic.step import PENALTY, Step


@dataclass(frozen=True, eq=False)
class Program(Batch):
    """bound: [B, rows]. cost: [B, P], first of the slacks z and then of the excesses e."""

    bound: Tensor
    cost: Tensor
    rows: Rows
    links: int
    slacks: int
    excesses: int

    @classmethod
    def of(cls, step: Step) -> "Program":
        excesses = step.links + step.soft
        cost = pad(pad(-step.reward, (0, step.soft + step.hard)), (0, excesses), value=PENALTY)
        return cls(step.bound, cost, Rows.of(step), step.links, excesses + step.hard, excesses)

    @property
    def degree(self) -> int:
        """The rank of the whole cone, which turns the duality gap into μ."""
        return self.rows.vectors.shape[1] * self.rows.vectors.shape[2] + 2 * self.links + self.cost.shape[1]

    @property
    def sizes(self) -> dict[str, int]:
        """By the letters of the kernel's records."""
        _, blocks, size, count = self.rows.vectors.shape
        sizes = {"J": blocks, "n": size, "R": count, "T": count + size}
        return sizes | {"I": self.bound.shape[1], "L": self.links, "P": self.cost.shape[1]}

    def flops(self, used: list[int] | None = None) -> float:
        """The operations in one iteration's products and factorisations, if each block uses so many of its vectors."""
        (_, blocks, size, count), rows = self.rows.vectors.shape, self.bound.shape[1]
        products = sum(4 * r * size**2 + r**2 * size + (5 + 11 / 6) * size**3 for r in used or [count] * blocks)
        return 8 * products + rows**3 / 3 + 4 * rows**2

    def pairs(self, multipliers: Tensor) -> Tensor:
        """(σ, ν): [B, 2, L]."""
        return multipliers[:, : 2 * self.links].unflatten(1, (2, self.links))

    def scalar_adjoint(self, multipliers: Tensor) -> Tensor:
        """Gᵀ y: [B, P]."""
        own = multipliers[:, self.links :]
        return torch.cat([own[:, : self.slacks], -own[:, : self.excesses]], 1)

    def add_small_cones(self, rows: Tensor, pairs: Tensor, scalars: Tensor, sign: int = -1) -> Tensor:
        """Add (s, t) + G x to `rows` in place; with sign 1, |G| x."""
        rows[:, : 2 * self.links].add_(pairs.flatten(1))
        rows[:, self.links : self.links + self.slacks].add_(scalars[:, : self.slacks])
        rows[:, self.links : self.links + self.excesses].add_(scalars[:, self.slacks :], alpha=sign)
        return rows


@dataclass(frozen=True, eq=False)
class Iterate(Batch):
    """A point, or a direction. Primal: X, (s, t), x. Dual: y, η, and Z = A*(y)."""

    blocks: Tensor
    pairs: Tensor
    scalars: Tensor
    multipliers: Tensor
    corner: Tensor
    dual_blocks: Tensor

    def moved(self, direction: "Iterate", primal: Tensor, dual: Tensor) -> "Iterate":
        """The point after steps of lengths `primal` and `dual`, each [B]."""
        lengths = (primal, primal, primal, dual, dual, dual)
        parts = zip(vars(self).values(), vars(direction).values(), lengths, strict=True)
        return Iterate(*(_add_scaled(value, change, length) for value, change, length in parts))

    def primal_inverse_step(self, change: "Iterate") -> Tensor:
        """[B]: the reciprocal of the longest step that the 2×2 and scalar cones allow."""
        pairs = hyperbolic.inverse_step(self.pairs, 1.0, change.pairs, 0.0)
        return pairs.maximum(-(change.scalars / self.scalars).amin(-1))

    def dual_inverse_step(self, program: Program, change: "Iterate") -> Tensor:
        here, there = program.pairs(self.multipliers), program.pairs(change.multipliers)
        ratios = program.scalar_adjoint(change.multipliers) / (program.cost + program.scalar_adjoint(self.multipliers))
        return hyperbolic.inverse_step(here, self.corner, there, change.corner).maximum(-ratios.amin(-1))

    def residual(self, program: Program) -> Tensor:
        return program.bound - program.add_small_cones(program.rows.apply(self.blocks), self.pairs, self.scalars)

    def gap(self, program: Program) -> Tensor:
        return (
            semidefinite.inner(self.blocks, self.dual_blocks)
            + hyperbolic.complementarity(self.pairs, program.pairs(self.multipliers), self.corner)
            + (self.scalars * (program.cost + program.scalar_adjoint(self.multipliers))).sum(-1)
        )


def _add_scaled(value: Tensor, change: Tensor, length: Tensor) -> Tensor:
    if value.is_complex():
        return torch.view_as_complex(_add_scaled(torch.view_as_real(value), torch.view_as_real(change), length))
    return torch.addcmul(value, change, per_draw(length, change))


@dataclass(frozen=True, eq=False)
class RightSide:
    """The right-hand side of the linearised X Z = μ I in each cone: where a step would land if y stood still."""

    blocks: Tensor | None
    pairs: Tensor
    corner: Tensor
    scalars: Tensor


class Newton:
    """The Newton system at an iterate, reduced to its Schur matrix in y. `factored` [B]: that matrix was definite."""

    def __init__(self, program: Program, point: Iterate) -> None:
        self.program, self.point = program, point
        self.dual_inverse, inside = semidefinite.inverse(point.dual_blocks)
        self.dual_pairs = program.pairs(point.multipliers)
        self.pair_inverse = hyperbolic.inverse(point.pairs)
        self.pair_scaling = hyperbolic.pair_scaling(self.pair_inverse, self.dual_pairs, point.corner)
        self.dual_scalars = program.cost + program.scalar_adjoint(point.multipliers)
        self.scalar_ratio = point.scalars / self.dual_scalars

        schur = program.rows.schur(point.blocks, self.dual_inverse)
        links, diagonal = program.links, schur.diagonal(dim1=1, dim2=2)
        program.add_small_cones(diagonal, self.pair_scaling[0], self.scalar_ratio, sign=1)
        schur.diagonal(-links, 1, 2)[:, :links].add_(self.pair_scaling[1][:, 0])
        diagonal.mul_(1 + 1e-14)
        self.factor, info = torch.linalg.cholesky_ex(schur)
        self.factored = inside & (info == 0)

    def solve(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, right[..., None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[..., 0]

    def predictor_side(self) -> RightSide:
        """μ = 0."""
        return RightSide(None, -self.dual_pairs, -self.point.corner, torch.zeros_like(self.dual_scalars))

    def central_side(self, mu: Tensor, predictor: tuple[Iterate, Tensor] | None = None) -> RightSide:
        """The central path at μ [B], less Mehrotra's second-order term if a predictor is given."""
        blocks = torch.view_as_complex(torch.view_as_real(self.dual_inverse) * mu[:, None, None, None, None])
        pairs = mu[:, None, None] * self.pair_inverse[0] - self.dual_pairs
        corner = mu[:, None, None] * self.pair_inverse[1] - self.point.corner
        products = mu[:, None]
        if predictor is not None:
            change, relative = predictor
            dual_change = self.program.pairs(change.multipliers)
            second = hyperbolic.linearised(self.pair_inverse, dual_change, change.corner, change.pairs)
            blocks, pairs, corner = blocks.sub_(change.blocks @ relative), pairs - second[0], corner - second[1]
            products = products - change.scalars * self.program.scalar_adjoint(change.multipliers)
        return RightSide(blocks, pairs, corner, products / self.dual_scalars)

    def direction(self, right: RightSide) -> tuple[Iterate, Tensor]:
        """The HKM search direction for this right-hand side, and ΔZ Z⁻¹, which the corrector reuses."""
        program, point = self.program, self.point
        rows = -program.bound if right.blocks is None else program.rows.apply(right.blocks) - program.bound
        multipliers = self.solve(
            program.add_small_cones(rows, point.pairs + self.scale_pairs(right.pairs), right.scalars)
        )

        dual_blocks = program.rows.adjoint(multipliers)
        relative = dual_blocks @ self.dual_inverse
        product = (point.blocks @ relative).add_(point.blocks)
        blocks = semidefinite.hermitian_part(product.neg_() if right.blocks is None else right.blocks - product)
        pairs = self.scale_pairs(right.pairs - program.pairs(multipliers))
        corner = right.corner - hyperbolic.linearised(self.pair_inverse, self.dual_pairs, point.corner, pairs)[1]
        scalars = right.scalars - point.scalars - self.scalar_ratio * program.scalar_adjoint(multipliers)
        return Iterate(blocks, pairs, scalars, multipliers, corner, dual_blocks), relative

    def scale_pairs(self, dual_change: Tensor) -> Tensor:
        """The change of (s, t) that goes with a change [B, 2, L] of their duals."""
        return torch.addcmul(self.pair_scaling[0] * dual_change, self.pair_scaling[1], dual_change.flip(1))

    def small_cone_inverse_steps(self, change: Iterate) -> tuple[Tensor, Tensor]:
        return self.point.primal_inverse_step(change), self.point.dual_inverse_step(self.program, change)

    def longest_steps(self, change: Iterate, cap: float) -> tuple[Tensor, Tensor]:
        """Primal and dual step lengths, each [B] and at most `cap`, that leave no cone."""
        primal, dual = (
            inverse_step.clamp(min=1 / cap).reciprocal() for inverse_step in self.small_cone_inverse_steps(change)
        )
        return (
            semidefinite.longest_step(self.point.blocks, change.blocks, primal),
            semidefinite.longest_step(self.point.dual_blocks, change.dual_blocks, dual),
        )
