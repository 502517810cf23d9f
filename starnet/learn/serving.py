"""A network as a start, and as a method of its own."""

import copy
import functools
from dataclasses import dataclass

import torch
from torch import nn

from starnet.core.clock import one_time_work
from starnet.core.precision import inferring
from starnet.errors import InputError
from starnet.learn.checkpoint import load_network
from starnet.learn.custom import as_network
from starnet.learn.network.newton import FULL
from starnet.learn.network.step import count_leaks
from starnet.solvers.fast.feasibility import repair
from starnet.solvers.method import Method, Task, require_plain_formulation
from starnet.solvers.starts import Maturity, Start
from starnet.system.physics.allocation import best_of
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
            self.network = load_network(self.checkpoint)

    def __call__(self, problem: Problem, surface: Surface, count: int, seed: int, draft: bool = False) -> Point:
        if self.network is None:
            return inferring(_shipped(problem.device))(problem, surface, count, seed, draft=draft)
        network = _on_device(self.network, problem.device)
        # Dropout and batch statistics must not make a design depend on chance, or on the other draws.
        training = [module for module in network.modules() if module.training]
        try:
            return network.eval()(problem, surface, count, seed, draft=draft)
        finally:
            for module in training:
                module.training = True

    def bytes_per_draw(self, problem: Problem, count: int) -> int:
        """The network runs more candidates than it returns, and each builds the rows of a Gauss-Newton step."""
        rows = problem.users + 2 * count_leaks(problem)
        columns = 3 * problem.elements + 2 * problem.clusters * problem.antennas
        candidate = super().bytes_per_draw(problem, 1) + 1200 * problem.users + 16 * rows * (columns + rows)
        return max((FULL.kept[0] + count) * candidate, super().bytes_per_draw(problem, FULL.tried + 4 * count))


def _on_device(network: nn.Module, device: torch.device) -> nn.Module:
    """A copy if it must move, since `to` would move the caller's own."""
    placed = all(tensor.device == device for tensor in (*network.parameters(), *network.buffers()))
    return network if placed else copy.deepcopy(network).to(device)


@functools.cache
@one_time_work()
def _shipped(device: torch.device) -> nn.Module:
    """Loading takes longer than solving a small batch."""
    return load_network().to(device)


class Learned(Method):
    """The network alone, with a short repair of whatever misses a minimum rate."""

    name = "learned"
    default_start = "learned"

    def accept(self, task: Task) -> None:
        require_plain_formulation(self, task)
        if not isinstance(task.start, LearnedStart):
            raise InputError("the method 'learned' takes no other start than a network")

    def optimise(self, problem: Problem, task: Task) -> Point:
        assert isinstance(task.start, LearnedStart)
        designs = task.start(problem, task.surface, 1, task.options.seed, draft=task.options.effort != "high")
        return repair(problem, best_of(problem, designs), task.surface)

    def compiled(self, problem: Problem, task: Task) -> bool:
        """Only the shipped network has kernels."""
        return getattr(task.start, "network", None) is None

    def bytes_per_draw(self, problem: Problem, task: Task) -> int:
        return 128 * problem.users * problem.antennas * problem.elements + task.start.bytes_per_draw(problem, 1)
