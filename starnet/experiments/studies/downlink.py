"""Solve one chunk of a cell, and reduce it to a few numbers for each draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from starnet.api import solve_with
from starnet.core import clock
from starnet.core.batch import power
from starnet.core.device import pick_device
from starnet.errors import InputError
from starnet.experiments.machine import silenced, using_threads
from starnet.experiments.plan.scheme import Scheme
from starnet.kernels import runtime
from starnet.run.task import make_task
from starnet.solvers.method import Task
from starnet.solvers.paper.method import single_start
from starnet.solvers.paper.two_layer import TwoLayer
from starnet.system.channels import Channels
from starnet.system.channels.estimation import estimate
from starnet.system.options import SolveOptions
from starnet.system.physics.allocation import TOLERANCE, allocation_at
from starnet.system.physics.rates import power_spent
from starnet.system.results.scoring import verify
from starnet.system.results.solution import Solution

# Each array has the draws first.
Measures = dict[str, np.ndarray]
CRASHED = -1
MOST_AMPLITUDES = 1024
# The history of these is the objective of a convex relaxation, which no design need achieve.
RELAXED_TRACES = ("active", "passive")
# These come of the machine or of a missing file, and may be gone in the next run.
TRANSIENT_ERRORS = (OSError, ImportError, MemoryError, torch.OutOfMemoryError)


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that a worker needs: it reads no file but a checkpoint or a plugin, and writes none."""

    channels: Channels
    scheme: Scheme
    channel_error: float
    seed: int
    first: int
    threads: int
    own_parts: dict[str, Any]
    designs: Solution | None

    @property
    def options(self) -> SolveOptions:
        return self.scheme.options.model_copy(update=self.own_parts)

    @property
    def estimated(self) -> Channels:
        """The channels as a designer knows them."""
        error = self.channel_error
        return estimate(self.channels, error, self.seed, self.first) if error else self.channels

    def singles(self) -> list["Job"]:
        return [
            replace(self, channels=self.channels[i], first=self.first + i, designs=self.designs and self.designs[i])
            for i in range(len(self.channels))
        ]


def run_job(job: Job) -> Measures:
    """If the chunk raises, its draws are tried one by one, and only those that still raise are lost.

    Whatever a user's code raises is a crash. From starnet's own, bad input or a failing machine ends the sweep.
    """
    try:
        return _measure(job)
    except (Exception, SystemExit) as error:
        if isinstance(error, (InputError, *TRANSIENT_ERRORS)) and not job.own_parts:
            raise
        if len(job.channels) == 1:
            return crashed(job, error)
    return join([run_job(single) for single in job.singles()])


def _measure(job: Job) -> Measures:
    with using_threads(job.threads), runtime.choosing(job.scheme.kernels):
        found = _trace(job) if job.scheme.trace else _scored(job)
    draws = len(job.channels)
    found["seconds"] = np.full(draws, found["seconds"] / draws)
    return {name: value.numpy(force=True) if torch.is_tensor(value) else value for name, value in found.items()}


def crashed(job: Job, error: BaseException) -> Measures:
    draws, cause = len(job.channels), error.__cause__
    text = f"{type(error).__name__}: {' '.join(str(error).split())}"[:300]
    return {name: np.zeros(draws) for name in ("sum_rate", "feasible", "sdp_solves", "seconds")} | {
        "objective": forfeit(make_task(job.options), job.channels).numpy(),
        "status": np.full(draws, CRASHED),
        "outage": np.ones(draws),
        "error": np.full(draws, text),
        "retry": np.full(draws, isinstance(error, TRANSIENT_ERRORS) or isinstance(cause, TRANSIENT_ERRORS)),
    }


def forfeit(task: Task, channels: Channels) -> torch.Tensor:
    """[B]: what a lost draw counts as; the worst of all values, if the objective itself crashes."""
    try:
        with torch.no_grad():
            return task.objective.infeasible_value(task.problem(channels))
    except (Exception, SystemExit):
        return torch.full_like(channels.p_max_dbm, -task.objective.sign * torch.inf)


def join(parts: list[Measures]) -> Measures:
    """Chunks end to end. Histories are padded with their last value, and what a crashed draw lacks with zeros."""
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        model = max((part[name] for part in parts if name in part), key=lambda array: array.shape[1:])
        arrays = [part.get(name, np.zeros((len(part["status"]), *model.shape[1:]), model.dtype)) for part in parts]
        if model.ndim == 2:
            arrays = [np.pad(array, ((0, 0), (0, model.shape[1] - array.shape[1])), "edge") for array in arrays]
        joined[name] = np.concatenate(arrays)
    return joined


def design_for(job: Job) -> Solution:
    if job.designs is not None:
        return job.designs
    # The sweep names broken constraints once for each cell, and not for each chunk.
    with silenced("starnet.system.results.scoring"):
        return solve_with(job.estimated, job.options)


def _scored(job: Job) -> dict[str, Any]:
    truth, solution, task = job.channels, design_for(job), make_task(job.options)
    found = verify(truth, solution)
    # A design is not at fault for what it could not know.
    broken = (verify(job.estimated, solution) if job.channel_error else found).broken
    outage = found.outage | (~solution.feasible[:, None] & (truth.min_rate > 0))
    problem = task.problem(truth)
    served = found.rates * (~outage & solution.feasible[:, None])
    objective = found.objective
    if task.objective.survives_outage:
        objective = task.objective.value(problem, served, problem.in_watts(power_spent(problem, solution.point(truth))))
    # The mean over a design's time slots, if it has any.
    energy = power(solution.theta).reshape(len(truth), -1, *solution.theta.shape[-2:]).mean(1).nan_to_num()
    transmitted = energy[:, 1] / energy.sum(1).clamp(min=1e-30)
    return {
        "objective": objective,
        "sum_rate": (served * problem.user_weight).sum(1),
        "feasible": found.feasible,
        "status": solution.status,
        "broken": np.array([broken.get(draw, "") for draw in range(len(truth))]),
        "outage": outage.double().mean(1),
        "sdp_solves": solution.sdp_solves,
        "seconds": solution.seconds if job.designs is None else np.nan,
        "transmit_share": transmitted.mean(1),
        "transmitted": transmitted[:, :MOST_AMPLITUDES].float(),
    }


def _trace(job: Job) -> dict[str, Any]:
    """The first call of Algorithm 1, of Algorithm 2 or of the inner layer, or the whole outer layer."""
    scheme, began = job.scheme, clock.seconds()
    task, channels = make_task(job.options), job.channels
    problem = replace(task.problem(channels), guess=task.start.guess(channels, task)).to(pick_device(scheme.device))
    surface, solver = task.surface, TwoLayer(scheme.backend)
    point = solver.feasible_start(problem, single_start(problem, task), surface, scheme.seed)
    allocation = allocation_at(problem, point)
    if scheme.trace == "outer":
        stage = solver.outer_layer(problem, point, surface)[0]
    elif scheme.trace == "inner":
        stage = solver.inner_layer(problem, point, allocation.order, surface, running=allocation.feasible)
    else:
        algorithm = solver.active if scheme.trace == "active" else solver.passive
        if scheme.trace == "passive":
            point = solver.active(problem, point, allocation).point
        stage = algorithm(problem, point, allocation, surface=surface)
    reached = allocation_at(problem, stage.point)
    measures = {
        "objective": reached.sum_rate * reached.feasible,
        "sum_rate": reached.sum_rate * reached.feasible,
        "feasible": reached.feasible,
        "status": solver.outcome(problem, stage, stage.history, reached.order).status,
        "outage": (reached.rates < problem.min_rate - TOLERANCE).double().mean(1),
        "sdp_solves": stage.sdp_solves,
        "seconds": clock.seconds() - began,
        "iterations": stage.iterations,
        "history": stage.history * allocation.feasible[:, None],
    }
    if scheme.trace in RELAXED_TRACES:
        # The rate after t iterations is that of a run which is cut short at t.
        achieved = measures["sum_rate"][:, None].repeat(1, stage.history.shape[1])
        for count in range(int(stage.iterations.max())):
            going = (stage.iterations > count).nonzero()[:, 0]
            shorter = type(algorithm)(scheme.backend, max_iterations=count)
            early = shorter(problem[going], point[going], allocation[going], surface=surface).point
            found = allocation_at(problem[going], early)
            achieved[going, count] = found.sum_rate * found.feasible
        measures["achieved"] = achieved
    return measures
