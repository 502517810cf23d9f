"""Iterates of the interior-point method, and the Newton system at one of them.

The step is put in standard form: minimise cost·x subject to A(X) + (s, t) + G x = bound, where x ≥ 0 gathers z and
e. The dual variables are kept exactly feasible, as functions of the multipliers y: Z = A*(y), (σ, ν) are the first
multipliers, and the dual of x is cost + Gᵀ y.

Here t stands for the step's 1/s, as the cone t·s ≥ 1 (see `hyperbolic`).
"""

import functools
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
        return multipliers @ self._incidence[0]

    def dual_scalars(self, multipliers: Tensor) -> Tensor:
        """cost + Gᵀ y."""
        return self.cost.addmm(multipliers, self._incidence[0])

    def add_small_cones(self, rows: Tensor, pairs: Tensor, scalars: Tensor, unsigned: bool = False) -> Tensor:
        """Add (s, t) + G x to `rows` in place, or else (s, t) + |G| x."""
        rows[:, : 2 * self.links].add_(pairs.flatten(1))
        return rows.addmm_(scalars, self._incidence[int(unsigned)].mT)

    @property
    def _incidence(self) -> tuple[Tensor, Tensor]:
        return _incidence(self.bound.shape[1], self.links, self.slacks, self.excesses, self.bound.device)


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _incidence(rows: int, links: int, slacks: int, excesses: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """G and |G|, each [rows, P]."""
    units = torch.eye(rows, dtype=torch.float64, device=device)[:, links:]
    signed = torch.cat([units[:, :slacks], -units[:, :excesses]], 1)
    return signed, signed.abs()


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

    def residual(self, program: Program) -> Tensor:
        return program.bound - program.add_small_cones(program.rows.apply(self.blocks), self.pairs, self.scalars)

    def gap(self, program: Program) -> Tensor:
        return (
            semidefinite.inner(self.blocks, self.dual_blocks)
            + hyperbolic.complementarity(self.pairs, program.pairs(self.multipliers), self.corner)
            + (self.scalars * program.dual_scalars(self.multipliers)).sum(-1)
        )


def _add_scaled(value: Tensor, change: Tensor, length: Tensor) -> Tensor:
    if value.is_complex():
        return torch.view_as_complex(_add_scaled(torch.view_as_real(value), torch.view_as_real(change), length))
    return torch.addcmul(value, change, per_draw(length, change))


class SmallCones:
    """A point's 2×2 and scalar cones. The primal and the dual are stacked, so that one operator serves both."""

    def __init__(self, program: Program, point: Iterate) -> None:
        self.program, self.zero = program, torch.zeros_like(point.corner)
        self.pairs = self._pairs(point, torch.ones_like(point.corner))
        self.minus_scalars = torch.stack([point.scalars, program.dual_scalars(point.multipliers)], 1).neg_()

    def _pairs(self, point: Iterate, primal_corner: Tensor) -> Tensor:
        parts = [point.pairs, primal_corner, self.program.pairs(point.multipliers), point.corner]
        return torch.cat(parts, 1).unflatten(1, (2, 3))

    def longest_steps(self, change: Iterate, cap: float = 1.0) -> Tensor:
        """[B, 2]: the primal and the dual step length that these cones allow, up to `cap`."""
        pairs = hyperbolic.inverse_step(self.pairs, self._pairs(change, self.zero))
        scalars = torch.stack([change.scalars, self.program.scalar_adjoint(change.multipliers)], 1)
        return torch.cat([pairs, scalars.div_(self.minus_scalars)], -1).amax(-1).clamp_(min=1 / cap).reciprocal_()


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
        self.dual_scalars = program.dual_scalars(point.multipliers)
        self.corner_weights = hyperbolic.corner_weights(self.pair_inverse, self.dual_pairs, point.corner)
        self.small_cones = SmallCones(program, point)
        self.scalar_ratio = point.scalars / self.dual_scalars

        schur = program.rows.schur(point.blocks, self.dual_inverse)
        links, diagonal = program.links, schur.diagonal(dim1=1, dim2=2)
        program.add_small_cones(diagonal, self.pair_scaling[0], self.scalar_ratio, unsigned=True)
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
            pairs -= hyperbolic.linearised_diagonal(self.pair_inverse, dual_change, change.corner, change.pairs)
            weights = hyperbolic.corner_weights(self.pair_inverse, dual_change, change.corner)
            blocks, corner = (
                blocks.sub_(change.blocks @ relative),
                hyperbolic.less_corner(corner, weights, change.pairs),
            )
            products = products.addcmul(change.scalars, self.program.scalar_adjoint(change.multipliers), value=-1)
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
        corner = hyperbolic.less_corner(right.corner, self.corner_weights, pairs)
        scalars = (right.scalars - point.scalars).addcmul_(
            self.scalar_ratio, program.scalar_adjoint(multipliers), value=-1
        )
        return Iterate(blocks, pairs, scalars, multipliers, corner, dual_blocks), relative

    def scale_pairs(self, dual_change: Tensor) -> Tensor:
        """The change of (s, t) that goes with a change [B, 2, L] of their duals."""
        return torch.addcmul(self.pair_scaling[0] * dual_change, self.pair_scaling[1], dual_change.flip(1))

    def longest_steps(self, change: Iterate, cap: float) -> tuple[Tensor, Tensor]:
        """Primal and dual step lengths, each [B] and at most `cap`, that leave no cone."""
        blocks, changes = (
            torch.stack([each.blocks, each.dual_blocks], 1).flatten(0, 1) for each in (self.point, change)
        )
        caps = self.small_cones.longest_steps(change, cap)
        primal, dual = semidefinite.longest_step(blocks, changes, caps.flatten()).view_as(caps).unbind(1)
        return primal, dual
