"""The last bit of feasibility: Gauss-Newton steps onto the constraints that a converged design breaks or nears."""

import torch
from torch import Tensor

from starnet.modelling.lagrangian import Lagrangian, Population, Round
from starnet.modelling.scaling import per_entry
from starnet.modelling.sets import TINY

STEPS = 20
# The steps aim this far inside each rescaled constraint, so that rounding does not leave them outside.
MARGIN = 1e-12
# A constraint with a multiplier binds if its rescaled slack is less than this.
BINDING = 1e-3
# A step takes one gradient for each constraint, so of very many it serves only the worst.
MOST_CONSTRAINTS = 512


def restored(winner: Population) -> Tensor:
    """[B, 1, D]: the position of each draw's one start, moved onto its binding constraints if that is possible."""
    count = min(winner.multipliers.shape[-1], MOST_CONSTRAINTS)
    if count == 0:
        return winner.position
    if len(parts := winner.in_turns(count)) > 1:
        return torch.cat([restored(part) for part in parts])
    lagrangian = Lagrangian(winner, Round(0, 1.0, projected=True))
    best = position = lagrangian.position
    unit = per_entry(lagrangian.extents, winner.instance.sizes)

    def constraints(position: Tensor) -> Tensor:
        return lagrangian.scales.constraints(lagrangian.evaluate(position, exact=True))

    values, least = constraints(position), torch.full_like(best[..., :1], torch.inf)
    # Slack in a binding constraint is wasted, so those are met exactly too.
    active, done = (winner.multipliers > 0) & (values > -BINDING), torch.zeros_like(least, dtype=torch.bool)
    for step in range(STEPS):
        worst = values.amax(-1, keepdim=True)
        better = ((worst < least) | (worst <= 0)) & ~done
        best, least = position.where(better, best), worst.where(better, least)
        done |= (worst <= 0) & (~active.any(-1, keepdim=True) | (step > 0))
        if done.all():
            break
        # A constraint that was once broken stays an equation, so that mending the next does not break it again.
        active |= values > 0
        chosen = values.masked_fill(~active, -torch.inf).topk(count).indices.mT
        rows = lagrangian.with_gradient(lambda at: constraints(at).gather(-1, chosen)[..., 0])  # noqa: B023
        values, jacobian = rows(position.repeat(1, count, 1))
        used = active.mT.gather(1, chosen)
        position = position - unit * _least_step(jacobian * unit * used, (values[..., None] + MARGIN) * used)
        values = constraints(position)
    return best


def _least_step(jacobian: Tensor, residuals: Tensor) -> Tensor:
    """[B, 1, D]: the shortest d with J d = r, or by least squares if two constraints make an equality."""
    jacobian = jacobian.nan_to_num(0, 0, 0)
    norms = torch.linalg.vector_norm(jacobian, dim=-1, keepdim=True)
    scale = (norms > TINY) / (norms + TINY)
    jacobian, residuals = jacobian * scale, residuals * scale
    gram = jacobian @ jacobian.mT
    gram.diagonal(dim1=1, dim2=2).add_(1e-11)
    step = (torch.linalg.solve_ex(gram, residuals).result.mT @ jacobian).nan_to_num(0, 0, 0)
    return step / step.abs().amax(-1, keepdim=True).clamp(min=1)
