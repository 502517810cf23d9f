"""The interior-point method's first iterate."""

from dataclasses import replace

import torch

from starnet.core.batch import power
from starnet.solvers.conic.native import semidefinite
from starnet.solvers.conic.native.newton import Iterate, Program, SmallCones

# How far a warm start goes from the cold start towards its hint. It must stay inside the cones.
WARM_SHARE = 0.985


def cold_start(program: Program) -> Iterate:
    """A dual feasible point on the central path, X = μ Z⁻¹, which is large along the strong channels."""
    links, rows = program.links, program.rows
    multipliers = torch.zeros_like(program.bound)
    dual = 0.5 - program.cost[:, :links]
    multipliers[:, : 2 * links] = dual.repeat(1, 2)
    multipliers[:, 2 * links : links + program.excesses] = 3
    # The trace rows must outweigh every negative term of A*(y).
    sides, _, count = rows.vectors.shape[1:]
    weights = (multipliers[:, None] @ rows.coef.mT).view(len(program), sides, -1)[..., :count]
    negative = ((-weights).clamp(min=0) * power(rows.vectors).sum(-2)).sum(-1).amax(-1, keepdim=True)
    multipliers[:, links + program.excesses :] = 1.2 * negative + 1e-3
    dual_blocks = rows.adjoint(multipliers)
    inverse, _ = semidefinite.inverse(dual_blocks)
    trace = program.bound[:, links + program.excesses :].sum(-1)
    mu = trace / inverse.diagonal(dim1=-2, dim2=-1).real.sum((1, 2))
    # With σ = ν and s = t, centrality reads ν = s η and η (s² − 1) = μ.
    half = mu[:, None] / (2 * dual)
    side = half + (half.square() + 1).sqrt()
    scalars = mu[:, None] / program.dual_scalars(multipliers)
    pairs = side[:, None].repeat(1, 2, 1)
    blocks = semidefinite.hermitian_part(inverse * mu[:, None, None, None]).contiguous()
    return Iterate(blocks, pairs, scalars, multipliers, (dual / side)[:, None], dual_blocks)


def warm_start(program: Program, cold: Iterate, previous: Iterate) -> Iterate:
    """Most of the way from the cold start to a similar step's solution, as far as the dual stays feasible.

    A draw whose `previous` is all zeros stays cold.
    """
    change = previous.where(previous.scalars[:, 0] > 0, cold).map(torch.sub, cold)
    change = replace(change, dual_blocks=program.rows.adjoint(change.multipliers))
    cap = SmallCones(program, cold).longest_steps(change)[:, 1]
    dual = WARM_SHARE * semidefinite.longest_step(cold.dual_blocks, change.dual_blocks, cap)
    return cold.moved(change, torch.full_like(dual, WARM_SHARE), dual)
