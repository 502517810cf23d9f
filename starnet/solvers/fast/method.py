"""The method `fast`."""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.errors import InputError
from starnet.kernels import runtime
from starnet.optim.race import Stage
from starnet.solvers.fast import kernel_support
from starnet.solvers.fast.efforts import BY_MATURITY, Effort
from starnet.solvers.fast.elements import changes_bytes
from starnet.solvers.fast.refit import refit
from starnet.solvers.fast.solver import FastRun
from starnet.solvers.fast.trace import Trace
from starnet.solvers.method import Method, Task
from starnet.solvers.starts import HeuristicStart, Maturity, RandomStart
from starnet.solvers.starts.rules import heuristic_points
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem

ROUNDING_REFIT = tuple(Stage(20, smoothing, rounds=20, tolerance=1e-4) for smoothing in (0.05, 0.005, 0.001))
ROUGH_STARTS = (HeuristicStart, RandomStart)
# With more starts in a chunk, the work between kernels overflows the cache.
CPU_STARTS = 12_288


class Fast(Method):
    """The race of `FastSolver`, for every surface and objective."""

    name = "fast"
    takes = Method.takes | {"rounded", "trace"}
    infers = True

    def accept(self, task: Task) -> None:
        if task.options.rounded:
            task.surface.idealised()
        if task.options.trace and (task.options.rounded or not task.access.one_point):
            raise InputError("trace follows one search for the design itself, so it takes no rounding or TDMA")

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
        if (share := task.objective.start_power(task.surface.as_passive(problem))) is None:
            starts = _starts(problem, task, effort.starts)
        else:
            share = share.clamp(max=1) if problem.switched else share
            starts = _starts(problem.with_budget(share), task, effort.starts).times_power(share)
        trace = Trace(problem, task.objective) if task.options.trace else None
        run = FastRun(problem, task.surface, task.objective, effort, task.options.seed, trace)
        return run.solve(starts, _maturity(problem, task) == Maturity.RAW, rough=type(task.start) in ROUGH_STARTS)

    def compiled(self, problem: Problem, task: Task) -> bool:
        return kernel_support.serves_all(task.surface, task.objective)

    def most_draws(self, problem: Problem, task: Task, device: torch.device) -> int:
        most = super().most_draws(problem, task, device)
        cached = max(CPU_STARTS // _effort(problem, task).starts, 1)
        return min(most, cached) if device.type == "cpu" else most

    def bytes_per_draw(self, problem: Problem, task: Task) -> int:
        users, clusters, elements, antennas = problem.users, problem.clusters, problem.elements, problem.antennas
        compiled = runtime.enabled(problem.device) and self.compiled(problem, task)
        # The kernel keeps only positions. PyTorch keeps the history of L-BFGS and a graph for every start.
        ascent = 150 * elements + 60 * clusters * antennas
        if not compiled:
            ascent = 550 * elements + 48 * users * (elements + 3 * antennas + 7 * clusters + users) + 60 * antennas**2
        effort = _effort(problem, task)
        starts = max(effort.starts, effort.search.random_designs(task.surface.bits, elements))
        need = max(starts * ascent, task.start.bytes_per_draw(problem, effort.starts))
        if task.surface.needs_local_search:
            need = max(need, (effort.search.mutants + effort.search.elite) * ascent, changes_bytes(problem))
        cascade = 0 if compiled and type(task.start) in ROUGH_STARTS else users * antennas
        return need + 64 * elements * (cascade + users + antennas)


def _starts(problem: Problem, task: Task, count: int) -> Point:
    """The default start need not be checked, nor go to double precision and back."""
    if type(task.start) is not HeuristicStart or not task.built_in:
        return task.candidates(problem, count)
    return heuristic_points(task.surface.as_passive(problem), task.surface, count, task.options.seed)


def _maturity(problem: Problem, task: Task) -> Maturity:
    """Starts are made for the sum rate of users who are all served at once, and for anything else are raw."""
    maturity = Maturity(task.start.maturity)
    suited = task.objective.spare_power_to_last and not problem.switched
    return maturity if suited or maturity == Maturity.FINISHED else Maturity.RAW


def _effort(problem: Problem, task: Task) -> Effort:
    effort = BY_MATURITY[maturity := _maturity(problem, task)][task.options.effort].suited_to(problem)
    rates_are_variables = not (task.objective.spare_power_to_last or task.objective.ignores_budget)
    return effort.smoother() if rates_are_variables and maturity != Maturity.FINISHED else effort
