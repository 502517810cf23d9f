"""Quasi-Newton ascent in (w, θ) alone, from many starts that race each other."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from starnet.core import progress
from starnet.core.precision import inferring
from starnet.core.status import Status
from starnet.errors import InputError, suggestion
from starnet.optim.race import Stage, race, until_converged
from starnet.solvers.fast.efforts import EFFORTS, Effort
from starnet.solvers.fast.feasibility import repair
from starnet.solvers.fast.hardware import search_hardware
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.solvers.inputs import checked
from starnet.system.objectives import Objective, SumRate
from starnet.system.physics.allocation import in_double_precision
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import within_budget
from starnet.system.surfaces import Surface

EXACT = Terms(smoothing=1e-6, projected=True)
# The smallest improvement that exceeds the rounding of single precision.
CLEAR_GAIN = 0.01
WARM_UP = Stage(iterations=40, smoothing=0.15)


class FastSolver(nn.Module):
    """Improves starts [B, S, ...], or one for each draw [B, ...], and returns the best; never less than a start.

    `warm_up` adds a first stage without a cull, which random starts need before their ranking means anything.

    >>> outcome = FastSolver("low")(problem, starts)
    >>> allocation_at(problem, outcome.point).sum_rate
    """

    def __init__(self, effort: str | Effort = "normal", warm_up: bool = False) -> None:
        super().__init__()
        if isinstance(effort, str) and effort not in EFFORTS:
            raise InputError(f"effort: unknown name '{effort}'; {suggestion(effort, EFFORTS)}")
        self.effort = EFFORTS[effort] if isinstance(effort, str) else effort
        self.warm_up = warm_up

    @inferring
    def forward(
        self,
        problem: Problem,
        starts: Point,
        surface: Surface | None = None,
        seed: int = 0,
        objective: Objective | None = None,
    ) -> Outcome:
        surface, objective = surface or Surface(), objective or SumRate()
        problem, starts = checked(problem, starts, surface, several=True)
        problem = surface.prepare(problem.double_precision())
        starts = starts.map(lambda value: value[:, None]) if starts.beams.ndim == 3 else starts
        first = (
            objective.initial_power(problem, in_double_precision(starts), surface.apply_gain)
            if self.warm_up
            else starts
        )
        population = Population.of(problem, surface, objective, first).maximise(0, EXACT)
        first_value, best = population.value.max(1)

        population = self._race(population, seed).best(1)
        # A start's value is its true worth only for the sum rate: other objectives first reset variables of their own.
        steady = type(objective) is SumRate
        population, unfinished = self._polish(population.rescaled())
        point = objective.trim(problem, population.winner(problem))
        allocation = objective.allocate(problem, point)
        outcome = Outcome.of(point, allocation)
        clear = allocation.feasible & (population.value[:, 0] > first_value + CLEAR_GAIN) & steady
        if len(doubtful := (~clear).nonzero()[:, 0]):
            part, start = problem[doubtful], in_double_precision(starts[doubtful].pick(best[doubtful]))
            point = objective.trim(part, repair(part, point[doubtful], surface, objective))
            outcome = outcome.put(
                doubtful, _better(part, objective, point, surface.place(part, within_budget(part, start)))
            )
        return replace(outcome, status=outcome.status.maximum(unfinished * Status.ITERATION_LIMIT))

    def _race(self, population: Population, seed: int) -> Population:
        searched, search = population.penalised.surface.needs_local_search, self.effort.search
        stages = [stage._replace(starts=max(stage.starts, search.elite * searched)) for stage in self.effort.stages]

        def optimise(part: Population, stage: Stage) -> Population:
            progress.report(lambda: stages.index(stage) / (len(stages) + 1 + searched * search.rounds))
            return part.rescaled().maximise(stage.iterations, Terms(stage.smoothing))

        if self.warm_up:
            population = population.maximise(WARM_UP.iterations, Terms(WARM_UP.smoothing))
        population = race(population, stages, optimise)
        return search_hardware(population, search, seed) if searched else population

    def _polish(self, population: Population) -> tuple[Population, Tensor]:
        """The result, and which draws ran out of rounds."""
        first, *later = (Terms(smoothing, projected=True) for smoothing in self.effort.final_smoothing)
        population, unfinished = self._settle(population.maximise(0, first), first)
        for terms in later:
            # Where a sharper penalty changes nothing, no minimum rate binds, and the draw is done.
            sharper = population.maximise(0, terms)
            if len(binding := ((sharper.value != population.value)[:, 0] | unfinished).nonzero()[:, 0]) == 0:
                break
            part, still = self._settle(sharper[binding], terms)
            population, unfinished = sharper.with_draws(binding, part), unfinished.index_copy(0, binding, still)
        return population, unfinished

    def _settle(self, population: Population, terms: Terms) -> tuple[Population, Tensor]:
        """Each draw leaves as soon as a round gains it too little."""
        effort, objective = self.effort, population.penalised.objective

        def improving(before: Population, after: Population) -> Tensor:
            return (after.value - before.value > effort.tolerance * objective.doubling_gain(after.value))[:, 0]

        return until_converged(
            population, lambda part: part.maximise(effort.polish, terms), improving, effort.max_rounds
        )


def _better(problem: Problem, objective: Objective, point: Point, start: Point) -> Outcome:
    """Of the two, as one batch."""
    both, points = Problem.concatenate([problem, problem]), Point.concatenate([point, start])
    allocation = objective.allocate(both, points)
    merit = objective.merit(both, points, allocation).view(2, -1)
    chosen = torch.arange(len(problem), device=problem.device) + len(problem) * ~(merit[0] > merit[1])
    return Outcome.of(points, allocation)[chosen]
