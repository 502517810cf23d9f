"""One round of the augmented Lagrangian method, for many starts of many draws.

With the objective f and constraints c ≤ 0 both rescaled, a round maximises

    L = f − Σ (max(0, λ + ρ c)² − λ²) / 2ρ

by L-BFGS, and then sets λ ← max(0, λ + ρ c) (Nocedal and Wright, "Numerical Optimization", chapter 17). A minimum
becomes −τ log Σ w exp(−x / τ). Its weights w are multipliers too, and are updated alike, so that τ need not vanish
(Bertsekas's exponential method of multipliers).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from starnet.core.batch import power
from starnet.core.precision import in_inference_mode
from starnet.modelling.instance import Evaluation, Instance, flat, on_set
from starnet.modelling.scaling import measure_scales, preconditioner
from starnet.modelling.sets import TINY, Set
from starnet.optim.lbfgs import ValueAndGradient, maximise, with_gradient
from starnet.optim.race import Starts
from starnet.optim.replay import replayed

# The share of a minimum's weight that is spread evenly, so that an entry which has lost its weight can regain it.
EVEN_SHARE = 0.01
# A start that is far from feasible is merely behind, so only this much of a violation raises its multiplier.
LARGEST_UPDATE = 0.5
# So small that it makes no difference whether a start stops here, or runs on with a slower one of its batch.
NO_GAIN = 1e-11


@dataclass(frozen=True)
class Round:
    """smoothing: τ, relative to a minimum's scale. proximal_weight: of a discrete variable's distance to its set.

    With `projected`, discrete variables are on their sets, and only what the sets leave continuous moves.
    With `inside`, the variables first step off their sets' boundaries.
    """

    iterations: int
    smoothing: float
    memory: int = 8
    proximal_weight: float = 0.0
    projected: bool = False
    inside: bool = False


@dataclass(frozen=True, eq=False)
class Population(Starts):
    """The state of the method. A value is comparable only with those of the same draw and round.

    multipliers: [B, S, C], λ
    exchange: [B, S, C], which turns λ into the objective's own units for each unit of its constraint
    weights: [B, S, n], log w of all the minima's entries
    violation: [B, S], how far the last round ended from feasibility and complementarity
    blur: [B, S], how far it left the smoothed minima from the exact ones
    gain: [B, S], how much L rose in the last round
    penalty: [B], ρ
    """

    multipliers: Tensor
    exchange: Tensor
    weights: Tensor
    violation: Tensor
    blur: Tensor
    gain: Tensor
    penalty: Tensor
    instance: Instance

    @classmethod
    def at(cls, instance: Instance, position: Tensor, penalty: float) -> Self:
        found = instance.run(lambda where, free: (where.place(free), ()), instance.split(position[:, :1]))
        zeros = torch.zeros_like(position[..., 0])
        multipliers, weights = (
            zeros.new_zeros(*zeros.shape, each.shape[-1])
            for each in (found.sides()[0], flat(found.minima, zeros[:, :1]))
        )
        # The fewer the constraints, the larger each one's multiplier, and the more its penalty has to hold.
        rho = torch.full_like(zeros[:, 0], penalty * max(4 / max(multipliers.shape[-1], 1), 1))
        return cls(position, zeros, multipliers, multipliers + torch.nan, weights, zeros, zeros, zeros, rho, instance)

    @property
    def constrained(self) -> bool:
        return self.multipliers.shape[-1] > 0

    @property
    def error(self) -> Tensor:
        """[B, S]: near 0 once a start has converged."""
        return self.gain.maximum(self.violation).maximum(self.blur)

    def each_start(self, function: Callable[..., Tensor], *others: Self) -> Self:
        names = ("position", "value", "multipliers", "exchange", "weights", "violation", "blur", "gain")
        changes: Any = {name: function(*(getattr(each, name) for each in (self, *others))) for name in names}
        return replace(self, **changes)

    def in_turns(self, starts: int) -> list[Self]:
        """Parts of about equal size that fit in memory, with so many starts for each draw."""
        draws = math.ceil(len(self) / math.ceil(len(self) / max(self.instance.rows // starts, 1)))
        return [self[first : first + draws] for first in range(0, len(self), draws)]

    def take(self, index: Tensor) -> Self:
        """The starts at `index` [B, n]."""
        draws = torch.arange(len(self), device=index.device)[:, None]
        return self.each_start(lambda value: value[draws, index])

    def best(self, count: int) -> Self:
        return self.take(self.value.argsort(dim=1, descending=True, stable=True)[:, :count])

    def some(self, starts: slice) -> Self:
        return self.each_start(lambda value: value[:, starts])

    def joined(self, other: Self) -> Self:
        return self.each_start(lambda *values: torch.cat(values, 1), other)

    def with_draws(self, draws: Tensor, part: Self) -> Self:
        return part if len(draws) == len(self) else self.put(draws, part)


class Lagrangian:
    """L for one round, scaled to where the population stands at its beginning."""

    def __init__(self, population: Population, settings: Round) -> None:
        self.instance, self.settings = population.instance, settings
        here = self.instance.run(self._renewed, self.instance.split(population.position))
        self.origin = population.position
        self.position = self.instance.join({name: note[0] for name, note in here.notes.items()})
        self.extents = torch.stack([here.notes[name][1] for name in self.instance.free], -1) + TINY
        self.scales = measure_scales(self.instance, self.position, self.extents, here)
        self.penalty = population.penalty[:, None, None]
        # The scales have changed since the multipliers were found. Far from a solution, the conversion means little.
        change = (population.exchange / self.scales.exchange(here)).nan_to_num(1).clamp(0.5, 2)
        self.multipliers = population.multipliers * change
        parts = population.weights.split([entries[0, 0].numel() for entries in here.minima], -1)
        self.smoothing = []
        for part, entries, scale in zip(parts, here.minima, self.scales.minima, strict=True):
            even = EVEN_SHARE * settings.smoothing
            weights = part.reshape(entries.shape).softmax(-1) * (1 - even) + even / entries.shape[-1]
            self.smoothing.append((weights.log(), (settings.smoothing * scale).expand(entries.shape[:-1])))

    def _renewed(self, where: Set, free: Tensor) -> tuple[Tensor, Any]:
        """The same point by its plainest parameters, since others drift to where a map is badly conditioned."""
        value = on_set(where, free) if self.settings.projected else where.place(free)
        free = where.parameters(value)
        if self.settings.inside:
            free = where.inside(free)
        return value, (free, where.extent(free))

    def _placed(self, where: Set, free: Tensor) -> tuple[Tensor, Any]:
        if self.settings.projected:
            return on_set(where, free), ()
        value = where.place(free)
        if not (where.discrete and self.settings.proximal_weight):
            return value, ()
        nearest = where.project(value).detach()
        return value, (power(value - nearest + 0j).sum() / (power(value.detach() + 0j).sum() + TINY),)

    def evaluate(self, position: Tensor, exact: bool = False) -> Evaluation:
        return self.instance.run(self._placed, self.instance.split(position), None if exact else self.smoothing)

    def value(self, found: Evaluation) -> Tensor:
        """[B, S]: L."""
        value = self.scales.objective(found)
        if self.multipliers.shape[-1]:
            updated = self.updated(self.scales.constraints(found))
            value = value - ((updated * updated).sum(-1) - self.multipliers.square().sum(-1)) / (
                2 * self.penalty[..., 0]
            )
        for note in found.notes.values():
            value = value - self.settings.proximal_weight * note[0] if note else value
        return value

    def updated(self, constraints: Tensor) -> Tensor:
        return torch.addcmul(self.multipliers, self.penalty, constraints).relu()

    def with_gradient(self, function: Callable[[Tensor], Tensor]) -> ValueAndGradient:
        def attached(position: Tensor) -> Tensor:
            # If all the variables are on discrete sets, nothing has a gradient of its own.
            value = function(position)
            return value if value.requires_grad else value + 0 * position[..., 0]

        return with_gradient(attached)


def optimise(population: Population, settings: Round) -> Population:
    """The population after one round. Its draws take turns if they have more starts than fit at once."""
    if len(parts := population.in_turns(population.value.shape[1])) > 1:
        return Population.concatenate([optimise(part, settings) for part in parts])
    lagrangian = Lagrangian(population, settings)
    start = lagrangian.position
    both = replayed(lagrangian.with_gradient(lambda position: lagrangian.value(lagrangian.evaluate(position))))
    before, gradient = both(start)
    if settings.inside:
        before = both(lagrangian.origin)[0]
    unit, radius = preconditioner(both, start, gradient, lagrangian.extents, population.instance.sizes)

    def scaled(step: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = both(torch.addcmul(start, unit, step))
        return value, gradient.mul_(unit)

    def ascend() -> tuple[Tensor, Tensor]:
        origin = torch.zeros_like(start)
        return maximise(scaled, origin, radius, settings.iterations, memory=settings.memory, tolerance=NO_GAIN)

    step, value = in_inference_mode(True, ascend)
    position = torch.addcmul(start, unit, step)
    found = lagrangian.evaluate(position)
    multipliers = lagrangian.updated(lagrangian.scales.constraints(found).clamp(max=LARGEST_UPDATE)).nan_to_num(0, 0, 0)
    violations, blurs, weights = (multipliers - lagrangian.multipliers).abs() / lagrangian.penalty, [0 * value], []
    for entries, (old, temperature) in zip(found.minima, lagrangian.smoothing, strict=True):
        gaps = (entries - entries.amin(-1, keepdim=True)) / temperature[..., None]
        weights.append((old - gaps).log_softmax(-1).nan_to_num(0))
        blurs.append(settings.smoothing * (weights[-1].exp() * gaps).sum(-1))
    return replace(
        population,
        position=position,
        value=value.nan_to_num(-math.inf, math.inf, -math.inf),
        multipliers=multipliers,
        exchange=lagrangian.scales.exchange(found),
        weights=flat(weights, value),
        violation=flat([violations, 0 * value], value).amax(-1),
        blur=flat(blurs, value).amax(-1),
        gain=value - before,
    )
