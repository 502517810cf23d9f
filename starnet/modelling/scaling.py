"""Finds the scale of every quantity in a model, so that users may give watts and real path losses.

A quantity's scale is how much it changes when the variables move by a part of their own size. That does not depend on
its units or on a constant added to it, and it is measured afresh in each round, since a least power may lie many
decades below that of a random start.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from starnet.modelling.instance import Evaluation, Instance
from starnet.modelling.sets import TINY
from starnet.optim.lbfgs import ValueAndGradient

# A probe halves the parameters, and adds noise of this share of their size.
PROBES, PROBE_NOISE = 15, 0.3
CURVATURE_PROBES = 2
# A quantity that keeps its sign is taken in logarithms down to this share of its size.
# A constraint's is lower, or else it would be cheap to give up a user for the sake of the others.
OBJECTIVE_KNEE, CONSTRAINT_KNEE = 0.1, 0.01
# One whose logarithm changes by less than this under the probes, as with a large constant added, is weighted up.
SENSITIVITY = 0.3


@dataclass(frozen=True)
class Scale:
    """x → weight · asinh(x / knee), a logarithm that passes through zero. Both are [B, 1, ...]."""

    knee: Tensor
    weight: Tensor

    def __call__(self, value: Tensor) -> Tensor:
        return self.weight * (value / self.knee).asinh()

    def between(self, lesser: Tensor, greater: Tensor) -> Tensor:
        """At most 0 where lesser ≤ greater."""
        return self.weight * ((lesser / self.knee).asinh() - (greater / self.knee).asinh())

    def derivative(self, value: Tensor) -> Tensor:
        return self.weight / self.knee.hypot(value)


@dataclass(frozen=True)
class Scales:
    """The objective's weight is negative if it is minimised. Each of the `minima` is the size [B, 1, ...] of one."""

    of_objective: Scale
    of_constraints: Scale
    minima: list[Tensor]

    def objective(self, found: Evaluation) -> Tensor:
        """[B, S], to be maximised."""
        return self.of_objective(found.objective)

    def constraints(self, found: Evaluation) -> Tensor:
        """[B, S, C], at most 0 where they hold."""
        return self.of_constraints.between(*found.sides())

    def exchange(self, found: Evaluation) -> Tensor:
        """[B, S, C]: the derivative of each constraint's rescaling over that of the objective's."""
        lesser, greater = found.sides()
        constraints = self.of_constraints.derivative((lesser.abs() + greater.abs()) / 2)
        return constraints / self.of_objective.derivative(found.objective)[..., None]


def _typical(values: Tensor) -> Tensor:
    """The median over the starts of what is finite and not zero, or 0."""
    usable = values.where(values.isfinite() & (values != 0), torch.nan)
    return usable.nanmedian(1, keepdim=True).values.nan_to_num(0)


def _first_positive(*scales: Tensor) -> Tensor:
    return scales[0].where(scales[0] > TINY, _first_positive(*scales[1:]) if scales[1:] else 1)


def _directions(stream: int, count: int, like: Tensor) -> Tensor:
    return torch.from_numpy(np.random.default_rng(stream).standard_normal((count, like.shape[-1]))).to(like.device)


def per_entry(extents: Tensor, sizes: list[int]) -> Tensor:
    """[B, S, D]: the root mean square of each variable's entries, if its norm is its extent [B, S, V]."""
    parts = zip(extents.split(1, -1), sizes, strict=True)
    return torch.cat([(extent / size**0.5).expand(-1, -1, size) for extent, size in parts], -1)


def measure_scales(instance: Instance, position: Tensor, extents: Tensor, here: Evaluation) -> Scales:
    """From probes around the first starts, which are the best ones after a ranking."""
    index = torch.arange(PROBES, device=position.device) % position.shape[1]
    noise = PROBE_NOISE * per_entry(extents[:, index], instance.sizes) * _directions(0, PROBES, position)
    there = instance.run(lambda where, free: (where.place(free), ()), instance.split(position[:, index] / 2 + noise))

    before, after = here.objective[:, index], there.objective
    size, change = before.abs().nan_to_num(torch.inf).amin(1, True).nan_to_num(0, 0), _typical((after - before).abs())
    crosses_zero = (before * after.sign() < 0).any(1, keepdim=True)
    knee = _first_positive((OBJECTIVE_KNEE * size).maximum(change.where(crosses_zero, 1e-6 * change)))
    objective = Scale(knee, instance.sign * _weight((after / knee).asinh() - (before / knee).asinh()))

    constraints = Scale(*(knee.new_ones(len(knee), 1, 0),) * 2)
    if here.lesser:
        constraints = _constraint_scale([side[:, index] for side in here.sides()], there.sides())
    least = ((old[:, index].amin(-1), new.amin(-1)) for old, new in zip(here.minima, there.minima, strict=True))
    minima = [_first_positive(_typical((new - old).abs()), _typical(old.abs())) for old, new in least]
    return Scales(objective, constraints, minima)


def _constraint_scale(before: Sequence[Tensor], after: Sequence[Tensor]) -> Scale:
    """From the two sides [B, PROBES, C], before and after the probes."""
    signs = torch.cat([*before, *after], 1).sign().nan_to_num(0)
    keeps_sign = ((after[0] != 0) & (after[1] != 0)).all(1, keepdim=True) & (
        signs.amax(1, True) * signs.amin(1, True) >= 0
    )
    sizes = before[0].abs(), before[1].abs()
    change = _typical((after[0] - after[1] - before[0] + before[1]).abs())
    knee = _first_positive(
        CONSTRAINT_KNEE * _typical(torch.minimum(*sizes)) * keeps_sign, change / 2, _typical(torch.maximum(*sizes))
    )
    plain = Scale(knee, torch.ones_like(knee))
    return Scale(knee, _weight(plain.between(*after) - plain.between(*before)))


def _weight(changes: Tensor) -> Tensor:
    """A change that is mere rounding, as that of the power on a sphere, says nothing."""
    change = _typical(changes.abs())
    return torch.where(change > 1e-13, SENSITIVITY / change, 1).clamp(min=1)


def preconditioner(
    both: ValueAndGradient, position: Tensor, gradient: Tensor, extents: Tensor, sizes: list[int]
) -> tuple[Tensor, Tensor]:
    """A unit [B, S, D] for each parameter that evens out the curvature, and the position's size [B, S, 1] in them."""
    own, curvature = per_entry(extents, sizes), torch.zeros_like(position)
    unit = torch.cat([part * size**0.5 for part, size in zip(own.split(sizes, -1), sizes, strict=True)], -1)
    # For random signs v, the mean square of a part of H v estimates that of the Hessian's rows there.
    for signs in _directions(1, CURVATURE_PROBES, position).sign():
        change = both(position + 1e-4 * own * signs)[1] - gradient
        curvature += (change * unit).square().nan_to_num(0, 0, 0)
    curvature = torch.cat([part.mean(-1, keepdim=True).expand_as(part) for part in curvature.split(sizes, -1)], -1)
    unit = unit * (curvature / (curvature.amax(-1, keepdim=True) + TINY) + 1e-8) ** -0.25
    return unit, torch.linalg.vector_norm(own / unit, dim=-1, keepdim=True)
