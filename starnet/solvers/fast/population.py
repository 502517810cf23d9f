"""Many starts of many draws, with the penalised objective that they maximise."""

from dataclasses import dataclass, replace

from torch import Tensor

from starnet.core.precision import solving
from starnet.kernels import runtime
from starnet.optim.race import Stage, Starts
from starnet.solvers.fast import kernel_support
from starnet.solvers.fast.ascent import AscentRound
from starnet.solvers.fast.penalised import PenalisedObjective, Terms
from starnet.system.objectives import Objective
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import within_budget
from starnet.system.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Population(Starts):
    """Positions in single precision.

    improving: [B], whether the last stage ended with a start that was still improving
    power_unit: [B] or None. Where the power is free, it is counted in this share of the budget.
    batch: how many draws it began with
    """

    penalised: PenalisedObjective
    improving: Tensor | None = None
    power_unit: Tensor | None = None
    batch: int = 0

    @classmethod
    def of(
        cls, problem: Problem, surface: Surface, objective: Objective, points: Point, on_constraints: bool = False
    ) -> "Population":
        # Where the sides take turns, the budget can bind in one slot though the mean power is below it.
        free = objective.ignores_budget and not problem.switched
        problem = problem if problem.guess is None else replace(problem, guess=None)
        unit = objective.start_power(problem) if free else None
        if unit is not None:
            problem, points = problem.with_budget(unit), points.times_power(1 / unit)
        penalised = PenalisedObjective(problem.single_precision().with_start_axis(), surface, objective, free)
        position = penalised.position(points.single_precision(), None, on_constraints)
        return cls(
            position, position.new_zeros(position.shape[:2]), penalised.rescaled(position), None, unit, len(problem)
        )

    def maximise(self, stage: Stage, terms: Terms | None = None) -> "Population":
        """Run the stage's rounds on all the starts. The terms are those of its smoothing alone, unless given."""
        terms = terms or Terms(stage.smoothing)
        if not kernel_support.serves(self.penalised, terms):
            return self._maximise_in_pytorch(stage, terms)
        return runtime.finish(lambda part: part._maximise_here(stage, terms), self.batch or len(self), self)

    def _maximise_here(self, stage: Stage, terms: Terms) -> "Population":
        if not runtime.enabled(self.position.device):
            return self._maximise_in_pytorch(stage, terms)
        penalised = self.penalised
        if penalised.packed is None:
            penalised = replace(penalised, packed=kernel_support.packed(penalised))
        position, value, improving, _ = kernel_support.maximise(penalised, self.position, stage, terms)
        return Population(position, value, penalised, improving, self.power_unit, self.batch)

    @solving
    def _maximise_in_pytorch(self, stage: Stage, terms: Terms) -> "Population":
        """In the kernel each start stops by itself. Here a draw's starts go on together, by their mean gain."""
        position, before, value = AscentRound(self.penalised, self.position, terms).run(stage.iterations)
        gain = (value - before) / self.penalised.objective.doubling_gain(value)
        improving = gain.nan_to_num(0, 1, 0).mean(1) > stage.tolerance
        found = replace(self, position=position, value=value, improving=improving)
        if stage.rounds == 1 or len(going := improving.nonzero()[:, 0]) == 0:
            return found
        return found.with_draws(going, found[going].maximise(stage._replace(rounds=stage.rounds - 1), terms))

    def with_draws(self, draws: Tensor, part: "Population") -> "Population":
        joined = super().with_draws(draws, part)
        if joined is part or self.improving is None or part.improving is None:
            return joined
        return replace(joined, improving=self.improving.index_copy(0, draws, part.improving))

    def rescaled(self) -> "Population":
        """Values are stale until the next call of `maximise`."""
        penalised = self.penalised.rescaled(self.position)
        return self if penalised is self.penalised else replace(self, penalised=penalised)

    def winner(self, problem: Problem) -> Point:
        """The best start of each draw, in double precision, within the budget and exactly on the surface."""
        position, unit = self.best(1).position.double().nan_to_num(0, 0, 0), self.power_unit
        exact = replace(
            self.penalised, problem=(problem if unit is None else problem.with_budget(unit)).with_start_axis()
        )
        point = exact.points(position)[0].map(lambda value: value[:, 0])
        if not exact.free_power:
            return point
        point = exact.objective.trim(problem, point if unit is None else point.times_power(unit))
        return within_budget(problem, point)
