"""A network as a start, and as a method of its own."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from starnet.core.clock import one_time_work
from starnet.core.precision import inferring
from starnet.errors import InputError
from starnet.learn.checkpoint import load_network
from starnet.learn.custom import CustomNetwork, as_network
from starnet.learn.designs import best_design
from starnet.learn.network.newton import FULL
from starnet.learn.network.step import count_leaks
from starnet.learn.own import evaluating, on_device
from starnet.solvers.fast.feasibility import repair
from starnet.solvers.method import Method, Task, require_plain_formulation
from starnet.solvers.starts import Maturity, Start
from starnet.system.formulation import Formulation
from starnet.system.objectives import SumRate
from starnet.system.options import Constants
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


@dataclass(eq=False)
class LearnedStart(Start):
    """The shipped network, the one in a checkpoint, or a user's module."""

    checkpoint: str | None = None
    network: nn.Module | None = None
    name = "learned"
    maturity = Maturity.PRE_OPTIMISED

    def __post_init__(self) -> None:
        if self.network is not None:
            if self.checkpoint:
                raise InputError("start: expected either a module or a checkpoint, found both")
            self.network = as_network(self.network)
            self.name = type(getattr(self.network, "module", self.network)).__name__
        elif self.checkpoint:
            self.network = as_network(load_network(self.checkpoint))

    def __call__(self, problem: Problem, surface: Surface, count: int, seed: int, draft: bool = False) -> Point:
        if self.network is None:
            return inferring(_shipped(problem.device))(problem, surface, count, seed, draft=draft)
        with evaluating(network := on_device(self.network, problem.device)):
            return network(problem, surface, count, seed, draft=draft)

    def bytes_per_draw(self, problem: Problem, count: int) -> int:
        """The network runs more candidates than it returns, and each builds the rows of a Gauss-Newton step."""
        rows = problem.users + 2 * count_leaks(problem)
        columns = 3 * problem.elements + 2 * problem.clusters * problem.antennas
        candidate = super().bytes_per_draw(problem, 1) + 1200 * problem.users + 16 * rows * (columns + rows)
        return max((FULL.kept[0] + count) * candidate, super().bytes_per_draw(problem, FULL.tried + 4 * count))


@functools.cache
@one_time_work()
def _shipped(device: torch.device) -> nn.Module:
    """Loading takes longer than solving a small batch."""
    return load_network().to(device)


def purpose_of(formulation: Formulation) -> dict[str, Any]:
    """What a checkpoint records that its network was trained for."""
    settings = Formulation.settings(formulation)
    constants = {key: settings[key] for key in settings if key in Constants.model_fields or key.endswith("_attributes")}
    names = {key: getattr(formulation, key).name for key in ("objective", "surface", "access")}
    return names | {"bits": formulation.surface.bits} | constants


def require_built_in_layers(formulation: Formulation) -> None:
    surface, objective, advice = formulation.surface, formulation.objective, "a network of your own can"
    if not isinstance(objective, SumRate):
        raise InputError(
            f"the built-in network cannot be trained for the objective '{objective.name}': its layers spend the whole "
            f"budget and give each cluster's spare power to one user, which suits only the sum rate; {advice}"
        )
    if not surface.ideal and type(surface).fixed is Surface.fixed:
        hardware = "discrete phases (bits)" if surface.bits else f"the surface '{surface.name}'"
        raise InputError(
            f"the built-in network cannot be trained for {hardware}: its layers take small steps in the amplitudes "
            f"and phases of a lossless surface, which must be free to take any value; {advice}"
        )


class Learned(Method):
    """The network alone, with a short repair of whatever misses a minimum rate."""

    name = "learned"
    default_start = "learned"

    def accept(self, task: Task) -> None:
        if not isinstance(task.start, LearnedStart):
            raise InputError("the method 'learned' takes no other start than a network")
        if not isinstance(task.start.network, CustomNetwork):
            require_plain_formulation(self, task)

    def optimise(self, problem: Problem, task: Task) -> Point:
        start, surface, objective, options = task.start, task.surface, task.objective, task.options
        assert isinstance(start, LearnedStart)
        draft = options.effort != "high"
        point = best_design(problem, surface, objective, lambda posed: start(posed, surface, 1, options.seed, draft))
        return objective.trim(problem, repair(problem, point, surface, objective))

    def compiled(self, problem: Problem, task: Task) -> bool:
        """Only the shipped network has kernels."""
        return getattr(task.start, "network", None) is None

    def bytes_per_draw(self, problem: Problem, task: Task) -> int:
        return 128 * problem.users * problem.antennas * problem.elements + task.start.bytes_per_draw(problem, 1)
