"""The search for one chunk of draws: a race of random starts, a local search if a set is discrete, and convergence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from starnet.core import progress
from starnet.core.batch import Batch
from starnet.core.status import Status
from starnet.modelling.data import Arrays
from starnet.modelling.discrete import LocalSearch, search_discrete
from starnet.modelling.instance import Instance
from starnet.modelling.lagrangian import Population, Round
from starnet.modelling.restoration import restored
from starnet.modelling.result import Result, judged
from starnet.modelling.trace import optimise
from starnet.optim.race import Stage, race, until_converged

# A weak first penalty lets starts cross infeasible ground, but draws them all towards the unconstrained optimum.
# Neither kind suits every model, so with constraints there is a race for each. They meet in the last stage.
FIRST_PENALTIES = (0.05, 1.0)
# For the second attempt at a draw that the first left infeasible.
STRICT_PENALTIES = (10.0, 300.0)
PENALTY_GROWTH, LARGEST_PENALTY = 2.2, 1e5
# The winner's rounds grow from the first length to that of FINAL, since only a hard draw needs many.
FINAL, FIRST_FINAL_ITERATIONS = Round(iterations=200, smoothing=0.03, memory=100, projected=True), 30
# A violation below the first calls for no greater penalty. One above the second means a constraint was given up.
NEAR, FAR = 1e-5, 0.4
# Between the best finalist and the middle one, in the rescaled objective, which is about its logarithm.
DISAGREEMENT = 0.01


@dataclass(frozen=True)
class Effort:
    """The race, the most rounds in which its winner may converge, and the search on discrete sets.

    The winner has converged once a round's gain and its violation, both rescaled, are within the tolerance.
    A draw with many local optima gets up to `restarts` further races.
    """

    stages: tuple[Stage, ...]
    rounds: int
    local: LocalSearch
    tolerance: float = 1e-5
    restarts: int = 0

    @property
    def most_starts(self) -> int:
        return len(FIRST_PENALTIES) * self.stages[0].starts


EFFORTS = {
    "low": Effort((Stage(15, 1, 8), Stage(30, 0.3, 2, 3, 0.03)), 12, LocalSearch(2, 8, 4), 2e-4),
    "normal": Effort(
        (Stage(12, 1, 40), Stage(20, 0.6, 24, 3, 0.1), Stage(30, 0.3, 10, 3, 0.03), Stage(40, 0.1, 4, 3, 0.003)),
        25,
        LocalSearch(4, 12, 8),
        restarts=3,
    ),
    "high": Effort(
        (Stage(15, 1, 160), Stage(25, 0.5, 128, 3, 0.07), Stage(40, 0.3, 64, 4, 0.02), Stage(60, 0.1, 16, 6, 0.001)),
        60,
        LocalSearch(12, 16, 20),
        restarts=3,
    ),
}


@dataclass(frozen=True, eq=False)
class Found(Batch):
    """Each draw's result, and the one start that it came from."""

    result: Result
    winner: Population

    def better_of(self, other: "Found") -> "Found":
        return other.where(other.result.beats(self.result), self)

    def unfinished(self, draws: Tensor) -> "Found":
        """With a status that says so, in these draws [B] that are feasible."""
        status = self.result.status.masked_fill(draws & self.result.feasible, Status.ITERATION_LIMIT)
        return replace(self, result=replace(self.result, status=status))


def search(instance: Instance, start: Arrays, effort: Effort, seed: int) -> Found:
    """`start` has values for any of the free variables. If it has all, the result is no worse than it."""
    position = _starts(instance, start, effort.most_starts, seed)
    found = _attempt(instance, position, FIRST_PENALTIES, effort, seed)
    if found.winner.constrained and len(failed := (~found.result.feasible).nonzero()[:, 0]):
        again = _attempt(instance[failed], position[failed], STRICT_PENALTIES, effort, seed)
        found = found.put(failed, found[failed].better_of(again))
    if start.named.keys() == instance.free.keys():
        given = instance.position({name: value[:, None] for name, value in start.named.items()})
        as_given = found_at(Population.at(instance, given, STRICT_PENALTIES[0]), given)
        found = found.better_of(as_given.unfinished(found.result.status != Status.SOLVED))
    return found


def _starts(instance: Instance, start: Arrays, count: int, seed: int) -> Tensor:
    """Random starts. Every fourth takes the given values, each with more noise than the last."""
    position = instance.starts(seed, count)
    if start.named:
        random = position[:, ::4]
        values = instance.variables(random)
        values |= {name: value[:, None].expand_as(values[name]) for name, value in start.named.items()}
        # Without any noise, a beam that is given as zero would have no gradient, and stay off.
        noise = torch.logspace(-4, -1, random.shape[1], dtype=random.dtype, device=random.device)[:, None]
        given = instance.position({name: values[name] for name in instance.free}) + noise * random
        position = position.index_copy(1, torch.arange(0, count, 4, device=given.device), given)
    return position


def _attempt(instance: Instance, position: Tensor, penalties: tuple[float, float], effort: Effort, seed: int) -> Found:
    finalists = _race(instance, position, penalties, effort.stages)
    if any(variable.discrete for variable in instance.free.values()):
        finalists = search_discrete(finalists, effort.local, seed)
    elif effort.restarts:
        finalists = _restarted(finalists, penalties, effort, seed)
    winner, unfinished = converged(finalists.best(1), effort.tolerance, effort.rounds)
    return found_at(winner, restored(winner)).unfinished(unfinished)


def _race(instance: Instance, position: Tensor, penalties: tuple[float, float], stages: Sequence[Stage]) -> Population:
    def run(population: Population, stage: Stage) -> Population:
        population = _stage(population, stage)
        progress.report(lambda: (stages.index(stage) + 1) / (len(stages) + 2))
        return population

    (*heats, last), halves = stages, position.chunk(2, 1)
    population = Population.at(instance, halves[0], penalties[0])
    if not population.constrained:
        return race(population, stages, run)
    both = Population.concatenate([population, Population.at(instance, halves[1], penalties[1])])
    both = race(both, heats, run).best(last.starts)
    weak, strong = both[: len(instance)], both[len(instance) :]
    return run(replace(weak.joined(strong), penalty=(weak.penalty * strong.penalty).sqrt()), last)


def _restarted(finalists: Population, penalties: tuple[float, float], effort: Effort, seed: int) -> Population:
    """Finalists that disagree are a sign of many local optima. There, variations on the best one race again."""
    half, generator = finalists.value.shape[1] // 2, np.random.default_rng([seed, 2])
    ranked = finalists.best(half + 1).value
    if not len(draws := (ranked[:, 0] - ranked[:, -1] > DISAGREEMENT).nonzero()[:, 0]):
        return finalists

    def run(parents: Population) -> Population:
        instance, count = parents.instance, effort.most_starts
        best, random = parents.best(1).position, instance.starts(int(generator.integers(2**63)), count)
        # Each variable of each start is either redrawn, or given noise of up to its own size.
        shape = (count, len(instance.sizes))
        noise, redrawn = (
            torch.from_numpy(each.repeat(instance.sizes, 1)).to(best.device)
            for each in (10 ** -generator.random(shape), generator.random(shape) < 0.3)
        )
        children = _race(instance, random.where(redrawn, best + noise * random), penalties, effort.stages)
        family = replace(parents.best(half).joined(children.best(half)), penalty=parents.penalty / PENALTY_GROWTH)
        return _stage(family, effort.stages[-1])

    def improving(before: Population, after: Population) -> Tensor:
        return after.value[:, half:].amax(1) - after.value[:, :half].amax(1) > DISAGREEMENT / 10

    return finalists.with_draws(draws, until_converged(finalists[draws], run, improving, effort.restarts)[0])


def _stage(population: Population, stage: Stage) -> Population:
    """Early stages have many starts and a short memory. Late ones must not lose ground by leaving a boundary."""
    memory = Round.memory if stage.iterations < 30 else stage.iterations
    settings = Round(stage.iterations, stage.smoothing, memory, inside=stage.smoothing >= 0.3)

    def improving(before: Population, after: Population) -> Tensor:
        return after.best(max(stage.starts // 4, 2)).gain.mean(1) > stage.tolerance

    population, _ = until_converged(population, lambda each: optimise(each, settings), improving, stage.rounds)
    return replace(population, penalty=population.penalty * PENALTY_GROWTH)


def converged(
    winner: Population, tolerance: float, rounds: int, first: int = FIRST_FINAL_ITERATIONS
) -> tuple[Population, Tensor]:
    """Each draw's one start after as many rounds as it needs, and [B] which draws needed more than they got."""
    lengths = (round(min(first * 1.6**index, FINAL.iterations)) for index in range(rounds))

    def run(before: Population) -> Population:
        after = optimise(before, replace(FINAL, iterations=next(lengths)))
        was, now, gain = before.violation[:, 0], after.violation[:, 0], after.gain[:, 0]
        # A greater gain than the new multipliers explain means that L-BFGS is behind, and a penalty would slow it more.
        caught_up = gain < 3 * before.penalty * was**2
        slow = (now > (was / 4).clamp(min=NEAR)) & (caught_up | (now > FAR))
        growth = 1 + slow * torch.where(gain < 0.01 * before.penalty * was**2, 9, 2)
        return replace(after, penalty=(before.penalty * growth).clamp(max=LARGEST_PENALTY))

    def improving(before: Population, after: Population) -> Tensor:
        violation = after.violation[:, 0]
        stuck = (before.penalty == LARGEST_PENALTY) & (violation > (0.9 * before.violation[:, 0]).clamp(min=1e-3))
        return (after.error[:, 0] > tolerance) & ~stuck

    winner, unfinished = until_converged(winner, run, improving, rounds)
    return winner, unfinished | (winner.error[:, 0] > tolerance)


def found_at(winner: Population, position: Tensor) -> Found:
    variables = winner.instance.variables(position)
    return Found(judged(winner.instance, {name: value[:, 0] for name, value in variables.items()}), winner)
