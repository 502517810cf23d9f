"""The method `fast`."""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.optim.race import Stage
from starnet.solvers.fast.efforts import BY_MATURITY, Effort
from starnet.solvers.fast.refit import refit
from starnet.solvers.fast.solver import FastSolver
from starnet.solvers.method import Method, Task
from starnet.solvers.starts import Maturity
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem

ROUNDING_REFIT = (Stage(60, 0.05), Stage(100, 0.005), Stage(100, 0.001))
# With more starts for each thread, the work between kernels overflows the cache.
CPU_STARTS = 12_288


class Fast(Method):
    """The race of `FastSolver`, for every surface and objective."""

    name = "fast"
    takes = Method.takes | {"rounded"}

    def accept(self, task: Task) -> None:
        if task.options.rounded:
            task.surface.idealised()

    def optimise(self, problem: Problem, task: Task) -> Point | Outcome:
        def merit(part: Problem, point: Point) -> Tensor:
            return task.objective.merit(part, point, task.objective.allocate(part, point))

        if not task.options.rounded:
            return task.surface.search(problem, lambda part: self._race(part, task), merit)
        ideal = self._race(problem, replace(task, surface=task.surface.idealised())).point
        point = task.surface.place(problem, ideal)
        point = refit(problem, point, task.surface, ROUNDING_REFIT, task.objective, hold_theta=True)
        return task.objective.trim(problem, point)

    def _race(self, problem: Problem, task: Task) -> Outcome:
        effort = _effort(problem, task)
        solver = FastSolver(effort, warm_up=_maturity(problem, task) == Maturity.RAW)
        return solver(problem, task.candidates(problem, effort.starts), task.surface, task.options.seed, task.objective)

    def most_draws(self, problem: Problem, task: Task, device: torch.device) -> int:
        most = super().most_draws(problem, task, device)
        cached = max(CPU_STARTS * torch.get_num_threads() // _effort(problem, task).starts, 1)
        return min(most, cached) if device.type == "cpu" else most

    def bytes_per_draw(self, problem: Problem, task: Task) -> int:
        users, clusters, elements = problem.users, problem.clusters, problem.elements
        ascent = 500 * elements + 48 * users * (elements + problem.antennas + 2 * clusters + users)
        ascent = _points(problem, task) * (ascent + 250 * clusters * problem.antennas)
        starting = task.start.bytes_per_draw(problem, _effort(problem, task).starts)
        return 64 * users * problem.antennas * elements + max(ascent, starting)


def _maturity(problem: Problem, task: Task) -> Maturity:
    """Starts are made for the sum rate of users who are all served at once, and for anything else are raw."""
    maturity = Maturity(task.start.maturity)
    suited = task.objective.spare_power_to_last and not problem.switched
    return maturity if suited or maturity == Maturity.FINISHED else Maturity.RAW


def _effort(problem: Problem, task: Task) -> Effort:
    return BY_MATURITY[_maturity(problem, task)][task.options.effort].suited_to(problem)


def _points(problem: Problem, task: Task) -> int:
    effort = _effort(problem, task)
    return max(effort.starts, effort.search.random_designs(task.surface.bits, problem.elements))
