"""Quasi-Newton ascent in (w, θ) alone, from many starts that race each other."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from starnet.core import progress
from starnet.core.precision import inferring
from starnet.core.status import Status
from starnet.errors import InputError, suggestion
from starnet.kernels import runtime
from starnet.optim.race import Stage, race
from starnet.solvers.fast.efforts import EFFORTS, Effort
from starnet.solvers.fast.elements import without_improving_change
from starnet.solvers.fast.feasibility import raise_penalty, repair
from starnet.solvers.fast.hardware import search_hardware
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.solvers.fast.trace import Trace
from starnet.solvers.inputs import checked
from starnet.system.objectives import Objective, SumRate
from starnet.system.physics.allocation import in_double_precision
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import within_budget
from starnet.system.surfaces import Surface

EXACT = Terms(smoothing=1e-6, projected=True)
WARM_UP = Stage(iterations=16, smoothing=0.15)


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
        return FastRun(problem, surface, objective, self.effort, seed).solve(starts, self.warm_up)


@dataclass(frozen=True)
class FastRun:
    """One solve of a batch: the race, the search for the hardware if it needs one, the polish, and the repair."""

    problem: Problem
    surface: Surface
    objective: Objective
    effort: Effort
    seed: int
    trace: Trace | None = None

    @inferring
    def solve(self, starts: Point, warm_up: bool, rough: bool = False) -> Outcome:
        """From starts [B, S, ...]. `rough` ones lie on the constraints, and are no match for any feasible result."""
        problem, surface, objective = self.problem, self.surface, self.objective
        first = objective.initial_power(problem, in_double_precision(starts), surface.apply_gain) if warm_up else starts
        initial = Population.of(problem, surface, objective, first, on_constraints=rough)
        population = self._polish(self._race(initial, warm_up).best(1).rescaled())
        point = objective.trim(problem, population.winner(problem))
        allocation = objective.allocate(problem, point)
        outcome = Outcome.of(point, allocation)

        doubtful = (~allocation.feasible if rough else torch.ones_like(allocation.feasible)).nonzero()[:, 0]
        if len(doubtful):
            best = initial[doubtful].maximise(Stage(0, EXACT.smoothing), EXACT).value.argmax(1)
            parts = problem[doubtful], point[doubtful], in_double_precision(starts[doubtful].pick(best))
            outcome = outcome.put(doubtful, runtime.finish(self._repaired, len(problem), *parts))
        assert population.improving is not None
        status = outcome.status.maximum(population.improving * Status.ITERATION_LIMIT)
        return replace(outcome, status=status, history=self.trace.history(outcome.point) if self.trace else None)

    def _race(self, population: Population, warm_up: bool) -> Population:
        searched, search, margin = self.surface.needs_local_search, self.effort.search, self.effort.margin
        stages = [stage._replace(starts=max(stage.starts, search.elite * searched)) for stage in self.effort.stages]

        def optimise(part: Population, stage: Stage) -> Population:
            progress.report(lambda: stages.index(stage) / (len(stages) + 1) * (0.2 if searched else 1))
            return self._maximise(part.rescaled(), stage, projected=False)

        if warm_up:
            smoothing = max(WARM_UP.smoothing, stages[0].smoothing)
            population = self._maximise(population, WARM_UP._replace(smoothing=smoothing), projected=False)
        population = race(population, stages, optimise, lambda best: margin * self.objective.doubling_gain(best))
        return search_hardware(population, search, self.seed) if searched else population

    def _polish(self, population: Population) -> Population:
        for stage in self.effort.polish:
            population = self._maximise(population, stage, projected=True)
        if self.surface.needs_local_search:
            return without_improving_change(population, self.effort.polish[-1])
        return population

    def _maximise(self, population: Population, stage: Stage, projected: bool) -> Population:
        found = population.maximise(stage, terms := Terms(stage.smoothing, projected))
        # A second chance for some draws' dropped starts is left out of the trace.
        if self.trace and len(found) == len(self.problem) and stage not in self.trace.stages:
            self.trace.follow(population, found, stage, terms)
        return found

    def _repaired(self, problem: Problem, point: Point, start: Point) -> Outcome:
        """The point, made feasible if it can be, or its start if that is better."""
        point = raise_penalty(problem, point, self.surface, self.objective)
        point = self.objective.trim(problem, repair(problem, point, self.surface, self.objective))
        return _better(
            problem,
            self.objective,
            point,
            self.surface.place(problem, within_budget(problem, start.map(Tensor.nan_to_num))),
        )


def _better(problem: Problem, objective: Objective, point: Point, start: Point) -> Outcome:
    """Of the two, as one batch."""
    both, points = Problem.concatenate([problem, problem]), Point.concatenate([point, start])
    allocation = objective.allocate(both, points)
    merit = objective.merit(both, points, allocation).view(2, -1)
    chosen = torch.arange(len(problem), device=problem.device) + len(problem) * ~(merit[0] > merit[1])
    return Outcome.of(points, allocation)[chosen]
