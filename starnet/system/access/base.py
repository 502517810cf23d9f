"""How users share the channel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from starnet.core.registry import Registry
from starnet.system.channels import Channels
from starnet.system.objectives import Objective
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem
from starnet.system.physics.rates import airtime, effective_sinr, power_spent, slot_power, user_rates
from starnet.system.surfaces import Surface

Optimise = Callable[[Problem], Outcome]


@dataclass(frozen=True, eq=False)
class Delivery:
    """What a design does. rates: [B, K]. spent: [B], of the budget. errors: [B] for each constraint of its own."""

    rates: Tensor
    spent: Tensor
    errors: dict[str, Tensor]


class Access:
    """NOMA, and the base of all access schemes: each cluster shares a beam by successive interference cancellation."""

    name: ClassVar[str] = "noma"
    # Whether a design has just one point, so that it can be started from or differentiated.
    one_point: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        ACCESS.add(cls)

    def check(self, problem: Problem, objective: Objective) -> None:
        """Refuse what the scheme cannot serve."""

    def regroup(self, channels: Channels) -> Channels:
        """The channels, with the clusters that the scheme uses."""
        return channels

    def pieces(self, problem: Problem) -> Problem:
        """The problems that a method is asked to solve."""
        return problem

    def solve(self, problem: Problem, optimise: Optimise) -> Outcome:
        return optimise(problem)

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        """Of each part of a design."""
        draws, users = problem.cluster.shape
        shapes: dict[str, tuple[int, ...]] = {"w": (draws, problem.clusters, problem.antennas)}
        shapes["theta"] = (draws, 2, problem.elements)
        turns = {"time_share": (draws, 2)} if problem.switched else {}
        return shapes | {"rho": (draws, users), "order": (draws, users)} | turns

    def complete(self, problem: Problem, objective: Objective, point: Point, order: Tensor | None) -> Outcome:
        """The best of whatever the point leaves open."""
        return Outcome.of(point, objective.allocate(problem, point, order))

    def deliver(self, problem: Problem, surface: Surface, point: Point, order: Tensor, shares: Tensor) -> Delivery:
        rates = user_rates(problem, effective_sinr(problem, point), order, shares) * airtime(problem, point)
        errors = {"power budget": slot_power(problem, point.beams).amax(-1) - 1} | surface.errors(problem, point)
        return Delivery(rates, power_spent(problem, point), errors)


ACCESS = Registry("access", Access, {"oma": "tdma", "fdma": "tdma", "ofdma": "tdma"})
ACCESS.add(Access)


class Sdma(Access):
    """A beam for each user, and no cancellation. Each user keeps its cluster's weight."""

    name = "sdma"

    def regroup(self, channels: Channels) -> Channels:
        return replace(channels, cluster=None, weight=channels.weight.gather(1, channels.cluster))  # type: ignore[arg-type]
