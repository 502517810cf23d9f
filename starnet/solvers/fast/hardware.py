"""Search on a surface that allows less than the ideal one, knowing nothing of it but its projection."""

from dataclasses import dataclass, replace

import torch

from starnet.core import progress
from starnet.core.batch import phase
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.system.physics.random_streams import gaussian

SMOOTHING = 0.01
# Weights of the squared distance to the surface, times M: each element's hold on the rate falls as 1/M.
PROXIMAL_WEIGHTS = (0.7, 2.5, 8.0, 25.0)
SETTLE_ITERATIONS = 12
FIT_ITERATIONS = 25
# With this few discrete elements the ideal design is a poor guide, and random designs cover much of the space.
FEW_ELEMENTS = 6
RANDOM_DESIGNS_PER_MUTANT = 32


@dataclass(frozen=True)
class Search:
    """`rounds` of `mutants` variations on the `elite` best designs."""

    elite: int
    mutants: int
    rounds: int

    def random_designs(self, bits: int | None, elements: int) -> int:
        return RANDOM_DESIGNS_PER_MUTANT * self.mutants if bits and elements <= FEW_ELEMENTS else 0


def search_hardware(ideal: Population, search: Search, seed: int) -> Population:
    """Draw the ideal designs onto the surface by a growing proximal_weight, then improve them by iterated local search.

    Rounds alternate between shaking every element and settling again, and redrawing just a few.
    """
    ideal, penalised = ideal.best(search.elite), ideal.penalised
    elite = _fit(ideal.best(1)).joined(_settle(ideal))
    if designs := search.random_designs(penalised.surface.bits, penalised.problem.elements):
        elite = elite.joined(_fit(_scattered(ideal.best(1), designs, seed)))
        search = replace(search, mutants=2 * search.mutants)
    for index in range(search.rounds):
        progress.report(lambda: (1 + index) / (1 + search.rounds))  # noqa: B023
        parents = elite.best(max(search.elite >> (1 + 3 * index // search.rounds), 1))
        shake = index % 2 == 0
        children = (_settle if shake else _fit)(_mutants(parents, search, seed + index, shake))
        # A parent is replaced only by its own best child, which keeps the elite diverse.
        draws, count = parents.value.shape
        family = parents.joined(children)
        value, best = family.value.view(draws, -1, count).max(1)
        position = family.position.unflatten(1, (-1, count)).take_along_dim(best[:, None, :, None], 1)[:, 0]
        elite = replace(family, position=position, value=value)
    return elite


def _settle(population: Population) -> Population:
    for proximal_weight in PROXIMAL_WEIGHTS:
        terms = Terms(3 * SMOOTHING, proximal_weight=proximal_weight / population.penalised.problem.elements)
        population = population.maximise(SETTLE_ITERATIONS, terms)
    return _fit(population)


def _fit(population: Population) -> Population:
    """Project, and maximise in whatever the surface leaves continuous."""
    penalised = population.penalised
    position = penalised.with_theta(
        population.position, penalised.surface.project(penalised.theta(population.position))
    )
    return replace(population, position=position).maximise(FIT_ITERATIONS, Terms(SMOOTHING, projected=True))


def _scattered(best: Population, count: int, seed: int) -> Population:
    """Random coefficients, with the best design's beams."""
    penalised = best.penalised
    theta = gaussian(seed, (count, 2, penalised.problem.elements), penalised.problem).expand(len(best), -1, -1, -1)
    return replace(best, position=penalised.with_theta(best.position.repeat(1, count, 1), theta))


def _mutants(parents: Population, search: Search, seed: int, shake: bool) -> Population:
    penalised, count = parents.penalised, parents.value.shape[1]
    problem, surface = penalised.problem, penalised.surface
    position = parents.position.repeat(1, max(search.mutants // count, 1), 1)
    theta = surface.project_relaxed(penalised.theta(position))
    numbers = gaussian(seed, (position.shape[1], 3, problem.elements + 1), problem)
    noise = numbers[:, :2, 1:] / 2
    lottery = numbers[:, 2].real
    if shake:
        theta = theta + (0.4 + 2 * (3 * lottery[:, :1, None]).sigmoid()) * noise
        if surface.bits and problem.direct is None:
            # A common phase on one side costs nothing before rounding, and gives another rounding.
            theta = theta * phase(numbers[:, :2, :1])
    else:
        number = (1 + 2 * lottery[:, :1].abs()).floor()
        redrawn = lottery[:, 1:].argsort(-1) < number
        theta = torch.where(redrawn[:, None], noise, theta)
    return replace(parents, position=penalised.with_theta(position, surface.project_relaxed(theta)))
