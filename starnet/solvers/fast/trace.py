"""The achieved objective after each iteration, for convergence plots.

The kernel keeps no record. So each stage's best start is run again, one iteration further each time, and scored
exactly. The solve itself is not touched.
"""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.optim.race import Stage
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.system.objectives import Objective
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import power_spent


class Trace:
    def __init__(self, problem: Problem, objective: Objective) -> None:
        self.problem, self.objective = problem, objective
        self.stages: list[Stage] = []
        self.values: list[Tensor] = []
        self.running: list[Tensor] = []

    def follow(self, before: Population, after: Population, stage: Stage, terms: Terms) -> None:
        """Add the iterations of the start that came out of this stage best."""
        self.stages.append(stage)
        best = after.value.argmax(1)[:, None]
        one = replace(before, position=before.position.take_along_dim(best[..., None], 1), value=after.value[:, :1])
        running = torch.ones_like(best[:, 0], dtype=torch.bool)
        if not self.values:
            self._add([one.winner(self.problem)], running)
        for _ in range(stage.rounds if stage.iterations else 0):
            lengths = range(1, stage.iterations + 1)
            runs = [one.maximise(stage._replace(iterations=length, rounds=1), terms) for length in lengths]
            self._add([run.winner(self.problem) for run in runs], running)
            one = runs[-1]
            assert one.improving is not None
            if not (running := running & one.improving).any():
                break

    def history(self, final: Point) -> Tensor:
        """[B, T]: each draw's own iterations, and then the value of its final design, repeated as padding."""
        last = self._achieved([final])
        values, running = (
            torch.cat([*self.values, last], 1),
            torch.cat([*self.running, torch.zeros_like(last, dtype=torch.bool)], 1),
        )
        values = values.where(running, last).take_along_dim((~running).byte().argsort(dim=1, stable=True), 1)
        return values[:, : int(running.sum(1).max()) + 1]

    def _add(self, points: list[Point], running: Tensor) -> None:
        self.values.append(self._achieved(points))
        self.running.append(running[:, None].expand(-1, len(points)))

    def _achieved(self, points: list[Point]) -> Tensor:
        """[B, len(points)]. A point that misses a minimum rate counts as an infeasible draw does."""
        objective, problem = self.objective, Problem.concatenate([self.problem] * len(points))
        point = objective.trim(problem, Point.concatenate(points))
        allocation = objective.allocate(problem, point)
        value = objective.value(problem, allocation.rates, problem.in_watts(power_spent(problem, point)))
        return value.where(allocation.feasible, objective.infeasible_value(problem)).view(len(points), -1).T
