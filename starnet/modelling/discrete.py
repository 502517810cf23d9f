"""The search on discrete sets. Rounding a continuous optimum loses much, most of all where it nulls interference.

It is an iterated local search: in each round the best designs get children, whose continuous parts are refitted. Some
rounds shake every element, and then draw the children back to their sets by a growing proximal term while the other
variables adapt. The others change single elements.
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
SETTLE = tuple(Round(8, SMOOTHING, proximal_weight=weight) for weight in (0.1, 0.4, 1.5))
FIT = Round(12, SMOOTHING, projected=True)
REFIT = Round(20, SMOOTHING, projected=True)
# A child is refitted faster under a weak penalty. So the penalty starts this much lower, and grows back.
RELIEF = 16
# How many changes of one element are screened for a design in a round, at most.
MOST_CHANGES = 256
# The least and the most noise of a shake, relative to the variable.
NOISE = (0.3, 2.0)


@dataclass(frozen=True)
class LocalSearch:
    """`rounds` of `children` variations on each of the `elite` best designs."""

    elite: int
    children: int
    rounds: int


def search_discrete(relaxed: Population, search: LocalSearch, seed: int) -> Population:
    """The designs, on their sets, that the continuous ones lead to."""
    generator, element = np.random.default_rng([seed, 1]), _element_of(relaxed.instance)
    elite, children = relaxed.best(search.elite), search.children
    elite = replace(elite, penalty=elite.penalty / RELIEF)
    for index in range(search.rounds):
        if index % 2 == 0 and index < search.rounds - 2:
            varied = _shaken(elite, children * (1 if index else 2), generator)
        else:
            varied = _changed(elite, children, element, generator)
        family = optimise(elite.joined(varied), FIT)
        # The parents have had longer to converge, so the best children get more before they are ranked.
        family = optimise(_distinct(family).best(4 * search.elite), REFIT)
        elite = replace(_distinct(family).best(search.elite), penalty=family.penalty * RELIEF ** (1 / search.rounds))
    return elite


def _copies(parents: Population, times: int) -> Population:
    return parents.each_start(lambda value: torch.cat([value] * times, 1))


def _element_of(instance: Instance) -> np.ndarray:
    """[D]: the discrete element that each parameter belongs to, or −1."""
    parts, first = [], 0
    for variable, size in zip(instance.free.values(), instance.sizes, strict=True):
        parts.append(first + np.arange(size) % variable.elements if variable.discrete else np.full(size, -1))
        first += variable.elements * variable.discrete
    return np.concatenate(parts)


def _distinct(family: Population) -> Population:
    """A design loses its value if a better one is all but the same, or the elite would soon be copies of one."""
    instance, family = family.instance, family.best(family.value.shape[1])
    values = instance.variables(family.position)
    parts = [values[name].flatten(2) for name, variable in instance.free.items() if variable.discrete]
    design = torch.cat([part / part.abs().amax((1, 2), keepdim=True) + 0j for part in parts], -1)
    design = torch.view_as_real(design).flatten(2)
    same = torch.cdist(design, design) < 1e-4
    same |= (family.value[..., None] - family.value[:, None]).abs() < 1e-5
    return replace(family, value=family.value.masked_fill(same.tril(-1).any(-1), -torch.inf))


def _shaken(parents: Population, children: int, generator: np.random.Generator) -> Population:
    """Children with noise in every element, from little to much, that are then drawn to their sets."""
    shaken, instance = _copies(parents, children), parents.instance
    count, device = shaken.value.shape[1], shaken.value.device
    child = np.arange(children).repeat(count // children)
    # A common phase costs little or nothing before rounding, and gives another rounding.
    turns, sizes = np.exp(2j * np.pi * generator.random(count) * (child % 2)), np.geomspace(*NOISE, children)[child]
    noise, turn = (torch.from_numpy(each).to(device).expand(len(instance), count) for each in (sizes, turns))

    def rule(where: Set, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Any]:
        free, normal, noise, turn = inputs
        value = where.place(free)
        if where.discrete:
            value = value + noise * normal * torch.linalg.vector_norm(value) / torch.linalg.vector_norm(normal)
            value = where.relax(value if where.real else value * turn)
        return value, where.parameters(value)

    normal = instance.normal(int(generator.integers(2**63)), count)
    inputs = {name: (free, normal[name], noise, turn) for name, free in instance.split(shaken.position).items()}
    shaken = replace(shaken, position=instance.join(instance.run(rule, inputs).notes))
    for settings in SETTLE:
        shaken = optimise(shaken, settings)
    return shaken


def _changed(parents: Population, children: int, element: np.ndarray, generator: np.random.Generator) -> Population:
    """Children with changes of single elements: mostly those that are best before any refitting, alone and together."""
    lagrangian = Lagrangian(parents, FIT)
    position = lagrangian.position
    options = _alternatives(parents.instance, position, generator)
    changes = generator.permutation(options.shape[2] * (element.max() + 1))[:MOST_CHANGES]
    changed, option = np.divmod(changes, options.shape[2])
    masks = torch.from_numpy(changed[:, None] == element).to(position.device)

    value = replayed(lambda at: (lagrangian.value(lagrangian.evaluate(at)),))
    (here,) = value(position)
    tried = [value(options[:, :, each].where(mask, position))[0] for each, mask in zip(option, masks, strict=True)]
    gains = torch.stack(tried, -1) - here[..., None]
    # A change that changes nothing would crowd out the others.
    gains = gains.nan_to_num(-torch.inf).masked_fill(gains.abs() < 1e-12, -torch.inf)
    ranked, source = gains.argsort(dim=-1, descending=True, stable=True), torch.from_numpy(option).to(position.device)

    found = []
    for ranks in _combinations(children, len(changes), generator):
        found.append(position)
        for change in ranked[..., ranks].unbind(-1):
            replacement = options.take_along_dim(source[change][..., None, None], 2)[:, :, 0]
            found[-1] = replacement.where(masks[change], found[-1])
    return replace(_copies(parents, children), position=torch.cat(found, 1))


def _combinations(children: int, changes: int, generator: np.random.Generator) -> list[list[int]]:
    """For each child, the ranks of its changes. Some are random, or a stuck design would try the same ones again."""
    fixed = [list(range(min(count, changes))) for count in (1, 2, max(changes // 24, 3))]
    chance = 1 / (3 + np.arange(changes))
    sizes = (min((1, 1, 2, 1, 3)[index % 5], changes) for index in range(children - len(fixed)))
    return fixed + [generator.choice(changes, size, False, chance / chance.sum()).tolist() for size in sizes]


def _alternatives(instance: Instance, position: Tensor, generator: np.random.Generator) -> Tensor:
    """[B, S, A, D]: positions whose elements may replace those of `position`. A set without any gets random ones."""

    def rule(where: Set, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Any]:
        others = [value := on_set(where, inputs[0])]
        if where.discrete:
            others = where.alternatives(value) or [where.random(normal) for normal in inputs[1]]
        return value, [where.parameters(each) for each in others]

    starts = position.shape[1]
    normal = instance.normal(int(generator.integers(2**63)), 4 * starts)
    inputs = {name: (free, normal[name].unflatten(1, (starts, 4))) for name, free in instance.split(position).items()}
    found = instance.run(rule, inputs).notes
    options = range(max(map(len, found.values())))
    return torch.stack([instance.join({name: own[i % len(own)] for name, own in found.items()}) for i in options], 2)
