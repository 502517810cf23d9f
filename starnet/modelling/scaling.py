"""Finds the scale of every quantity in a model, so that users may give watts and real path losses.

A quantity's scale is how much it changes when the variables move by a part of their own size. That does not depend on
its units or on a constant added to it, and it is measured afresh in each round, since a least power may lie many
decades below that of a random start.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from starnet.modelling.instance import Evaluation, Instance
from starnet.modelling.sets import TINY
from starnet.optim.lbfgs import ValueAndGradient

PROBES = 15
PROBE_STEP = 0.3
CURVATURE_PROBES = 2
# A constraint between positive sides is compared in logarithms down to this share of the smaller side.
KNEE = 0.1


@dataclass(frozen=True)
class Scales:
    """The objective becomes asinh(±(f − centre) / spread), and lesser ≤ greater becomes

        weight · (asinh(lesser / knee) − asinh(greater / knee)) ≤ 0.

    asinh is a logarithm that passes through zero. centre, spread: [B, 1]. knee, weight: [B, 1, C].
    """

    centre: Tensor
    spread: Tensor
    knee: Tensor
    weight: Tensor
    minima: list[Tensor]

    def objective(self, found: Evaluation) -> Tensor:
        """[B, S], to be maximised. The spread is negative for an objective that is minimised."""
        return ((found.objective - self.centre) / self.spread).asinh()

    def constraints(self, found: Evaluation) -> Tensor:
        """[B, S, C], at most 0 where they hold."""
        return self.weight * _log_ratio(*found.sides(), self.knee)

    def exchange(self, found: Evaluation) -> Tensor:
        """[B, S, C]: the derivative of each constraint's rescaling over that of the objective's."""
        lesser, greater = found.sides()
        constraint = self.weight / self.knee.hypot((lesser.abs() + greater.abs()) / 2)
        return constraint * self.spread.hypot(found.objective - self.centre)[..., None]


def _log_ratio(lesser: Tensor, greater: Tensor, knee: Tensor) -> Tensor:
    return (lesser / knee).asinh() - (greater / knee).asinh()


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
    """From random steps around the first starts, which are the best ones after a ranking."""
    index = torch.arange(PROBES, device=position.device) % position.shape[1]
    steps = PROBE_STEP * per_entry(extents[:, index], instance.sizes) * _directions(0, PROBES, position)
    there = instance.run(lambda where, free: (where.place(free), ()), instance.split(position[:, index] + steps))

    def change(before: Tensor, after: Tensor) -> Tensor:
        return _typical((after - before[:, index]).abs())

    centre = _typical(here.objective[:, index])
    # A change that is mere rounding says nothing, as that of the power on a sphere.
    spread = change(here.objective, there.objective)
    spread = _first_positive(spread * (spread > 1e-13 * centre.abs()), centre.abs())
    old, new = here.sides(), there.sides()
    moved = change(old[0] - old[1], new[0] - new[1])
    positive = ((new[0] > 0) & (new[1] > 0)).all(1, keepdim=True)
    smaller, larger = _typical(old[0].minimum(old[1]).abs()), _typical(old[0].abs().maximum(old[1].abs()))
    knee = _first_positive(KNEE * smaller * positive, moved, larger)
    sensitivity = change(_log_ratio(*old, knee), _log_ratio(*new, knee))
    weight = 1 / (5 * sensitivity).where(sensitivity > 1e-9, 1).clamp(max=1)
    least = ((before.amin(-1), after.amin(-1)) for before, after in zip(here.minima, there.minima, strict=True))
    minima = [_first_positive(change(before, after), _typical(before.abs())) for before, after in least]
    return Scales(centre, instance.sign * spread, knee, weight, minima)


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
