"""The search for one chunk of draws: a race of random starts, a local search if a set is discrete, and convergence."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starnet.core import progress
from starnet.core.batch import Batch
from starnet.core.status import Status
from starnet.modelling.data import Arrays
from starnet.modelling.discrete import LocalSearch, search_discrete
from starnet.modelling.instance import Instance
from starnet.modelling.lagrangian import Population, Round, optimise, restored
from starnet.modelling.result import Result, judged
from starnet.optim.race import Stage, race, until_converged

FIRST_PENALTY, PENALTY_GROWTH, LARGEST_PENALTY = 1.0, 2.0, 1e5
# For the second race of a draw that the first left infeasible.
STRICT_PENALTY = 300.0
FINAL = Round(iterations=60, smoothing=0.03, memory=60, projected=True)
# Of a round's gain and of its violation, both rescaled.
CONVERGED = 1e-4
RESTORATION_ITERATIONS = 20


@dataclass(frozen=True)
class Effort:
    """The race, the most rounds in which its winner may converge, and the search on discrete sets."""

    stages: tuple[Stage, ...]
    rounds: int
    local: LocalSearch


def _stages(*stages: tuple[int, float, int]) -> tuple[Stage, ...]:
    return tuple(Stage(*each) for each in stages)


EFFORTS = {
    "low": Effort(_stages((15, 1, 12), (25, 0.4, 8), (35, 0.1, 3)), 10, LocalSearch(2, 8, 4)),
    "normal": Effort(
        _stages((15, 1, 48), (20, 0.5, 48), (30, 0.3, 16), (40, 0.1, 8), (50, 0.1, 4)), 20, LocalSearch(4, 12, 8)
    ),
    "high": Effort(
        _stages((20, 1, 192), (30, 0.5, 192), (40, 0.3, 96), (60, 0.1, 48), (80, 0.1, 24), (120, 0.1, 8)),
        60,
        LocalSearch(8, 16, 20),
    ),
}


@dataclass(frozen=True, eq=False)
class Found(Batch):
    """Each draw's result, and the one start that it came from."""

    result: Result
    winner: Population

    def better_of(self, other: "Found") -> "Found":
        return other.where(other.result.beats(self.result), self)


def search(instance: Instance, start: Arrays, effort: Effort, seed: int) -> Found:
    """`start` has values for any of the free variables. If it has all, the result is no worse than it."""
    position = _starts(instance, start, effort.stages[0].starts, seed)
    found = _from(Population.at(instance, position, FIRST_PENALTY), effort, seed)
    if len(failed := (~found.result.feasible).nonzero()[:, 0]):
        again = _from(Population.at(instance[failed], position[failed], STRICT_PENALTY), effort, seed)
        found = found.put(failed, found[failed].better_of(again))
    if start.named.keys() == instance.free.keys():
        given = instance.position({name: value[:, None] for name, value in start.named.items()})
        found = found.better_of(_judged(Population.at(instance, given, STRICT_PENALTY), given))
    return found


def _starts(instance: Instance, start: Arrays, count: int, seed: int) -> Tensor:
    """Random starts. A quarter take the given values, each with more noise than the last."""
    position = instance.starts(seed, 0, count)
    if not start.named:
        return position
    random = position[:, : count // 4]
    values = instance.variables(random)
    values |= {name: value[:, None].expand_as(values[name]) for name, value in start.named.items()}
    given = instance.position({name: values[name] for name in instance.free})
    # Without any noise, a beam that is given as zero would have no gradient, and stay off.
    noise = torch.logspace(-4, -1, count // 4, dtype=given.dtype, device=given.device)[:, None]
    return torch.cat([given + noise * random, position[:, count // 4 :]], 1)


def _from(population: Population, effort: Effort, seed: int) -> Found:
    def run(population: Population, stage: Stage) -> Population:
        progress.report(lambda: effort.stages.index(stage) / (len(effort.stages) + 2))
        population = optimise(population, Round(stage.iterations, stage.smoothing))
        return replace(population, penalty=population.penalty * PENALTY_GROWTH)

    population = race(population, effort.stages, run)
    progress.report(lambda: len(effort.stages) / (len(effort.stages) + 2))
    if any(variable.discrete for variable in population.instance.free.values()):
        population = search_discrete(population, effort.local, seed)
    population, unfinished = converged(population.best(1), CONVERGED, effort.rounds)
    found = _judged(population, restored(population, RESTORATION_ITERATIONS))
    status = found.result.status.masked_fill(unfinished & found.result.feasible, Status.ITERATION_LIMIT)
    return replace(found, result=replace(found.result, status=status))


def converged(winner: Population, tolerance: float, rounds: int) -> tuple[Population, Tensor]:
    """Each draw's one start after as many rounds as it needs, and [B] which draws needed more than they got."""

    def run(before: Population) -> Population:
        after = optimise(before, FINAL)
        slow = (after.violation > (before.violation / 4).clamp(min=CONVERGED))[:, 0]
        return replace(after, penalty=(after.penalty * (1 + 2 * slow)).clamp(max=LARGEST_PENALTY))

    def improving(before: Population, after: Population) -> Tensor:
        return ((after.gain > tolerance) | (after.violation > tolerance))[:, 0]

    return until_converged(winner, run, improving, rounds)


def _judged(winner: Population, position: Tensor) -> Found:
    variables = winner.instance.variables(position)
    return Found(judged(winner.instance, {name: value[:, 0] for name, value in variables.items()}), winner)
