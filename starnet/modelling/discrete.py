"""The search on discrete sets. Rounding a continuous optimum loses much, most of all where it nulls interference.

So the continuous optima are drawn to their sets by a growing proximal term, while the other variables adapt. Iterated
local search follows: each design gets children that differ in a few elements, and their continuous parts are refitted.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starnet.modelling.instance import Instance, on_set
from starnet.modelling.lagrangian import Lagrangian, Population, Round, optimise
from starnet.modelling.sets import Set
from starnet.optim.replay import replayed

SMOOTHING = 0.1
SETTLE = tuple(Round(10, SMOOTHING, proximal_weight=weight) for weight in (0.5, 2.0, 8.0))
FIT = Round(15, SMOOTHING, projected=True)
PENALTY_GROWTH = 1.3
# How many changes of one element are tried on a design in a round, at most.
MOST_CHANGES = 256


@dataclass(frozen=True)
class LocalSearch:
    """`rounds` of `children` variations on each of the `elite` best designs."""

    elite: int
    children: int
    rounds: int


def search_discrete(relaxed: Population, search: LocalSearch, seed: int) -> Population:
    """The designs, on their sets, that the best continuous ones lead to."""
    relaxed, generator = relaxed.best(search.elite), np.random.default_rng([seed, 1])
    elite = _best_children(relaxed, _shaken(relaxed, search.children, generator))
    for index in range(search.rounds):
        vary = _shaken if index % 4 == 2 else _changed
        elite = _best_children(elite, vary(elite, search.children, generator))
        elite = replace(elite, penalty=elite.penalty * PENALTY_GROWTH)
    return elite


def _best_children(parents: Population, children: Population) -> Population:
    """A parent is replaced only by its own best child, which keeps the elite diverse."""
    family, count = optimise(parents.joined(children), FIT), parents.value.shape[1]
    best = family.value.unflatten(1, (-1, count)).argmax(1)
    return family.take(best * count + torch.arange(count, device=best.device))


def _copies(parents: Population, times: int) -> Population:
    return parents.each_start(lambda value: torch.cat([value] * times, 1))


def _element_of(instance: Instance) -> np.ndarray:
    """[D]: the discrete element that each parameter belongs to, or −1."""
    parts, first = [], 0
    for variable, size in zip(instance.free.values(), instance.sizes, strict=True):
        parts.append(first + np.arange(size) % variable.elements if variable.discrete else np.full(size, -1))
        first += variable.elements * variable.discrete
    return np.concatenate(parts)


def _shaken(parents: Population, children: int, generator: np.random.Generator) -> Population:
    """Children with a share of their elements redrawn, from none to all, and then drawn to their sets."""
    shaken, element = _copies(parents, children), _element_of(parents.instance)
    count = shaken.value.shape[1]
    share = np.linspace(0, 1, children).repeat(count // children)[:, None] ** 2
    redrawn = (generator.random((count, element.max() + 1)) < share)[:, element] & (element >= 0)
    random = parents.instance.starts(int(generator.integers(2**63)), 0, count)
    shaken = replace(shaken, position=random.where(torch.from_numpy(redrawn).to(random.device), shaken.position))
    for settings in SETTLE:
        shaken = optimise(shaken, settings)
    return shaken


def _changed(parents: Population, children: int, generator: np.random.Generator) -> Population:
    """Children with the changes of one element that are best before refitting: one by one, and the best together."""
    instance, lagrangian = parents.instance, Lagrangian(parents, FIT)
    position, element = lagrangian.position, _element_of(instance)
    options = _alternatives(instance, position, generator)
    changes = generator.permutation(options.shape[2] * (element.max() + 1))[:MOST_CHANGES]
    which = torch.from_numpy(changes % options.shape[2]).to(position.device)
    masks = torch.from_numpy(changes[:, None] // options.shape[2] == element).to(position.device)
    value = replayed(lambda at: (lagrangian.value(lagrangian.evaluate(at)),))
    (here,) = value(position)
    tried = (
        options[:, :, option].where(mask, position)
        for option, mask in zip(changes % options.shape[2], masks, strict=True)
    )
    values = torch.stack([value(each)[0] for each in tried], -1)
    # A change that changes nothing would crowd out the others.
    values = values.nan_to_num(-torch.inf).masked_fill((values - here[..., None]).abs() < 1e-12, -torch.inf)
    ranked = values.argsort(dim=-1, descending=True, stable=True)

    def with_change(design: Tensor, rank: int) -> Tensor:
        change = ranked[..., rank % len(changes)]
        option = options.take_along_dim(which[change][..., None, None], 2)[:, :, 0]
        return option.where(masks[change], design)

    found, together = [with_change(position, rank) for rank in range(children // 2)], position
    sizes = np.geomspace(2, max(len(changes) // 8, children // 2 + 1), children - len(found))
    sizes = np.maximum(sizes.round(), 2 + np.arange(len(sizes)))
    for rank in range(int(sizes[-1])):
        together = with_change(together, rank)
        found += [together] * int((sizes == rank + 1).sum())
    return replace(_copies(parents, children), position=torch.cat(found, 1))


def _alternatives(instance: Instance, position: Tensor, generator: np.random.Generator) -> Tensor:
    """[B, S, A, D]: positions whose elements may replace those of `position`. A set without any gets random ones."""

    def rule(where: Set, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Any]:
        value = on_set(where, inputs[0])
        others = (
            where.alternatives(value) or [where.random(normal) for normal in inputs[1]] if where.discrete else [value]
        )
        return value, [where.parameters(each) for each in others]

    starts = position.shape[1]
    normal = instance.normal(int(generator.integers(2**63)), 0, 4 * starts)
    inputs = {name: (free, normal[name].unflatten(1, (starts, 4))) for name, free in instance.split(position).items()}
    found = instance.run(rule, inputs).notes
    most = max(map(len, found.values()))
    return torch.stack(
        [instance.join({name: each[i % len(each)] for name, each in found.items()}) for i in range(most)], 2
    )
