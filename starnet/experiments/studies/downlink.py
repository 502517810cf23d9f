"""The study of the built-in downlink: solve a chunk of channels, and reduce each design to a few numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from starnet.api import solve_with
from starnet.core.batch import power
from starnet.experiments.machine import silenced
from starnet.experiments.plan.scheme import Scheme
from starnet.experiments.plan.study import Measures
from starnet.experiments.studies.channels import ChannelDraws
from starnet.experiments.studies.traces import trace
from starnet.kernels import runtime
from starnet.run.task import make_task
from starnet.solvers.method import Task
from starnet.system.channels import Channels
from starnet.system.channels.estimation import estimate
from starnet.system.options import SolveOptions
from starnet.system.physics.rates import power_spent
from starnet.system.results import scoring
from starnet.system.results.solution import Solution

MOST_AMPLITUDES = 1024


@dataclass(frozen=True, eq=False)
class DownlinkStudy:
    """seed: that of the channel errors

    own_parts: the user's method, start, surface or objective, by the option's name
    """

    scheme: Scheme
    channel_error: float
    seed: int
    own_parts: dict[str, Any]

    @property
    def runs_users_code(self) -> bool:
        return bool(self.own_parts)

    @property
    def options(self) -> SolveOptions:
        return self.scheme.options.model_copy(update=self.own_parts)

    def measure(self, data: ChannelDraws, first: int) -> Measures:
        with runtime.choosing(self.scheme.kernels):
            if self.scheme.paper_trace:
                found = trace(self.scheme, make_task(self.options), data.channels)
            else:
                found = self._scored(data, first)
        found["seconds"] = np.full(len(data), found["seconds"] / len(data))
        return {name: value.numpy(force=True) if torch.is_tensor(value) else value for name, value in found.items()}

    def lost(self, data: ChannelDraws) -> Measures:
        objective, zeros = infeasible_value(make_task(self.options), data.channels).numpy(), np.zeros(len(data))
        rates = np.zeros(data.channels.min_rate.shape)
        return {
            "objective": objective,
            "sum_rate": zeros,
            "user_rates": rates,
            "sdp_solves": zeros,
            "outage": zeros + 1,
        }

    def estimated(self, channels: Channels, first: int) -> Channels:
        """The channels as a designer knows them."""
        return estimate(channels, self.channel_error, self.seed, first) if self.channel_error else channels

    def design(self, data: ChannelDraws, first: int) -> Solution:
        if data.designs is not None:
            return data.designs
        # The sweep names broken constraints once for each cell, and not for each chunk.
        with silenced(scoring.__name__):
            return solve_with(self.estimated(data.channels, first), self.options)

    def _scored(self, data: ChannelDraws, first: int) -> dict[str, Any]:
        """The design is made for the estimated channels, and scored on the true ones."""
        truth, solution, task = data.channels, self.design(data, first), make_task(self.options)
        found = scoring.verify(truth, solution)
        # A design is not at fault for what it could not know.
        broken = (scoring.verify(self.estimated(truth, first), solution) if self.channel_error else found).broken
        outage = found.outage | (~solution.feasible[:, None] & (truth.min_rate > 0))
        problem = task.problem(truth)
        served = found.rates * (~outage & solution.feasible[:, None])
        objective = found.objective
        if task.objective.survives_outage:
            watts = problem.in_watts(power_spent(problem, solution.point(truth)))
            objective = task.objective.value(problem, served, watts)
        # The mean over a design's time slots, if it has any.
        energy = power(solution.theta).reshape(len(truth), -1, *solution.theta.shape[-2:]).mean(1).nan_to_num()
        transmitted = energy[:, 1] / energy.sum(1).clamp(min=1e-30)
        return (_traced(solution, objective) if self.scheme.trace else {}) | {
            "objective": objective,
            "user_rates": served,
            "sum_rate": (served * problem.user_weight).sum(1),
            "feasible": found.feasible,
            "status": solution.status,
            "broken": np.array([broken.get(draw, "") for draw in range(len(truth))]),
            "outage": outage.double().mean(1),
            "sdp_solves": solution.sdp_solves,
            "seconds": solution.seconds if data.designs is None else np.nan,
            "transmit_share": transmitted.mean(1),
            "transmitted": transmitted[:, :MOST_AMPLITUDES].float(),
        }


def _traced(solution: Solution, objective: torch.Tensor) -> dict[str, Any]:
    """A draw's iterations end with the last that changed its objective."""
    history = (objective[:, None] if solution.history is None else solution.history).numpy(force=True)
    changed = ~np.isclose(history, history[:, -1:], 0, 0, equal_nan=True)
    return {"history": history, "iterations": (changed * np.arange(1, history.shape[1] + 1)).max(1)}


def infeasible_value(task: Task, channels: Channels) -> torch.Tensor:
    """[B]: what a lost draw counts as; the worst of all values, if the objective itself crashes."""
    try:
        with torch.no_grad():
            return task.objective.infeasible_value(task.problem(channels))
    except (Exception, SystemExit):
        return torch.full_like(channels.p_max_dbm, -task.objective.sign * torch.inf)
