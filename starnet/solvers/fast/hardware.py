"""Search on a surface that allows less than the ideal one, knowing nothing of it but its projection."""

from dataclasses import dataclass, replace

import torch

from starnet.core import progress
from starnet.core.batch import phase
from starnet.optim.race import Stage
from starnet.solvers.fast.elements import alternate, search_elements
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.system.physics.random_streams import gaussian

# Weights of the squared distance to the surface, times M: each element's effect on the rate falls as 1/M.
PROXIMAL_WEIGHTS = (1.0, 4.0, 16.0)
SETTLE = Stage(iterations=5, smoothing=0.03)
FIT = Stage(iterations=6, smoothing=0.01, rounds=4, tolerance=2e-2)
FINE_FIT = Stage(iterations=10, smoothing=0.01, rounds=6, tolerance=1e-3)
# A relative loss to the hardware past which a draw is searched again.
COSTLY_LOSS = 0.025
# Of each parent's shaken children, so many are worth fitting.
FITTED_CHILDREN = 2
# With so few bits, the best design may serve other directions than any relaxed one does.
COARSE_BITS = 1
# With this few discrete elements the ideal design is a poor guide, and random designs cover much of the space.
FEW_ELEMENTS = 6
RANDOM_DESIGNS_PER_MUTANT = 32


@dataclass(frozen=True)
class Search:
    """Rounds of `mutants` variations on the `elite` best designs: half of `rounds`, and for a hard draw twice more."""

    elite: int
    mutants: int
    rounds: int

    def random_designs(self, bits: int | None, elements: int) -> int:
        return RANDOM_DESIGNS_PER_MUTANT * self.mutants if bits and elements <= FEW_ELEMENTS else 0


def search_hardware(relaxed: Population, search: Search, seed: int) -> Population:
    """From designs on the surface's relaxed set to the best one for each draw on the surface itself.

    A growing proximal weight pulls them onto the surface, an iterated local search improves them, and the best has
    single elements changed. A draw that loses much to the hardware has more local optima, and is searched for longer.
    """
    relaxed, penalised = relaxed.best(search.elite), relaxed.penalised
    elite = _fit(relaxed.best(1)).joined(_fit(_settle(relaxed)))
    if designs := search.random_designs(penalised.surface.bits, penalised.problem.elements):
        elite = elite.joined(_fit(_scattered(relaxed.best(1), designs, seed)))
        search = replace(search, mutants=2 * search.mutants)
    elite = _iterated_search(elite, search, [True] * (search.rounds // 2), seed)
    best = _finished(elite)

    loss = (relaxed.value[:, 0] - best.value[:, 0]) / penalised.objective.doubling_gain(relaxed.value[:, 0])
    if len(costly := ((loss > COSTLY_LOSS) | bool(designs)).nonzero()[:, 0]) == 0:
        return best
    again = best[costly].joined(_fit(_settle(relaxed[costly])))
    if 0 < (penalised.surface.bits or 0) <= COARSE_BITS:
        again = again.joined(alternate(_fit(_scattered(best[costly], search.mutants, seed)), FIT))
    progress.report(lambda: 0.5)
    again = _iterated_search(again, search, [False, True] * search.rounds, seed + search.rounds)
    return best.with_draws(costly, _finished(again))


def _iterated_search(elite: Population, search: Search, shakes: list[bool], seed: int) -> Population:
    """Each round either shakes every element and settles again, or redraws just a few. Ever fewer parents are kept."""
    for index, shake in enumerate(shakes):
        parents = elite.best(max(search.elite >> (1 + 3 * index // len(shakes)), 1))
        families = parents.value.shape[1]
        children = _mutants(parents, search, seed + index, shake)
        if shake:
            children = _best_of_each_family(_settle(children), families, FITTED_CHILDREN)
        # A parent is replaced only by its own best child, which keeps the elite diverse.
        elite = _best_of_each_family(parents.joined(_fit(children)), families, 1)
    return elite


def _finished(elite: Population) -> Population:
    return search_elements(elite.maximise(FINE_FIT, Terms(FINE_FIT.smoothing, projected=True)).best(1), FINE_FIT)


def _best_of_each_family(population: Population, families: int, count: int) -> Population:
    """Start s belongs to the family s mod `families`, before and after."""
    values = population.value.unflatten(1, (-1, families))
    value, best = values.topk(min(count, values.shape[1]), 1)
    position = population.position.unflatten(1, (-1, families)).take_along_dim(best[..., None], 1)
    return replace(population, position=position.flatten(1, 2), value=value.flatten(1))


def _settle(population: Population) -> Population:
    for proximal_weight in PROXIMAL_WEIGHTS:
        terms = Terms(SETTLE.smoothing, proximal_weight=proximal_weight / population.penalised.problem.elements)
        population = population.maximise(SETTLE, terms)
    return population


def _fit(population: Population) -> Population:
    """Project, and maximise in whatever the surface leaves continuous."""
    penalised = population.penalised
    position = penalised.with_theta(
        population.position, penalised.surface.project(penalised.theta(population.position))
    )
    return replace(population, position=position).maximise(FIT, Terms(FIT.smoothing, projected=True))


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
