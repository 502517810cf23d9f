"""The paper's orthogonal baseline: each user has a time slot, with the beam and the surface to itself."""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.core.status import Status
from starnet.errors import InputError
from starnet.system.access.base import Delivery, Optimise, Sdma
from starnet.system.objectives import Objective, SumRate
from starnet.system.physics.allocation import allocate
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


class Tdma(Sdma):
    """A design has w [B, K, N], theta [B, K, 2, M] and time_share [B, K]: a beam and coefficients for each slot."""

    name = "tdma"
    one_point = False

    def check(self, problem: Problem, objective: Objective) -> None:
        if problem.switched:
            raise InputError(f"under the access '{self.name}' users already take turns; choose the surface 'es'")
        if not isinstance(objective, SumRate):
            raise InputError(
                f"the access '{self.name}' serves only the sum rate; 'noma' and 'sdma' serve any objective"
            )

    def pieces(self, problem: Problem) -> Problem:
        """B·K systems of one user."""

        def alone(values: Tensor) -> Tensor:
            return values.flatten(0, 1)[:, None]

        side = alone(problem.side)
        return replace(
            problem.repeat(problem.users),
            outgoing=alone(problem.outgoing),
            direct=None if problem.direct is None else alone(problem.direct),
            side=side,
            cluster=torch.zeros_like(side),
            min_rate=torch.zeros_like(alone(problem.min_rate)),
            weight=torch.ones_like(alone(problem.weight)),
        )

    def solve(self, problem: Problem, optimise: Optimise) -> Outcome:
        slots = optimise(self.pieces(problem)).map(lambda value: value.unflatten(0, (-1, problem.users)))
        outcome = self.complete(problem, SumRate(), Point(slots.point.beams[:, :, 0], slots.point.theta), None)
        return replace(outcome, status=outcome.status.maximum(slots.status.amax(1)), sdp_solves=slots.sdp_solves.sum(1))

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        each = tuple(problem.cluster.shape)
        return super().shapes(problem) | {"theta": (*each, 2, problem.elements), "time_share": each}

    def complete(self, problem: Problem, objective: Objective, point: Point, order: Tensor | None) -> Outcome:
        capacity = allocate(self.pieces(problem), _by_slot(point)).rates.view_as(problem.min_rate)
        time = self.share_time(problem, capacity) if point.time_share is None else point.time_share
        status = (capacity * time < problem.min_rate * (1 - 1e-9)).any(1) * Status.INFEASIBLE
        first, whole = torch.zeros_like(problem.cluster), torch.ones_like(capacity)
        return Outcome(status, torch.zeros_like(status), replace(point, time_share=time), first, whole)

    def share_time(self, problem: Problem, capacity: Tensor) -> Tensor:
        """[B, K], from the rates that users reach in their own slots.

        The best shares solve a linear programme: everyone gets the time its minimum rate needs, and the user with the
        highest weighted rate gets the rest.
        """
        time = problem.min_rate / capacity.clamp(min=1e-300)
        spare = (1 - time.sum(1, keepdim=True)).clamp(min=0)
        time = time.scatter_add(1, torch.argmax(problem.user_weight * capacity, 1, keepdim=True), spare)
        return time / time.sum(1, keepdim=True)

    def deliver(self, problem: Problem, surface: Surface, point: Point, order: Tensor, shares: Tensor) -> Delivery:
        assert point.time_share is not None
        slots = super().deliver(
            self.pieces(problem), surface, _by_slot(point), order.reshape(-1, 1), shares.reshape(-1, 1)
        )
        errors = {name: error.view_as(shares).amax(1) for name, error in slots.errors.items()}
        spent = (slots.spent.view_as(shares) * point.time_share).sum(1)
        return Delivery(slots.rates.view_as(shares) * point.time_share, spent, errors)


class EqualTdma(Tdma):
    """All slots are equally long."""

    name = "tdma-equal"

    def share_time(self, problem: Problem, capacity: Tensor) -> Tensor:
        return torch.full_like(capacity, 1 / problem.users)

    def deliver(self, problem: Problem, surface: Surface, point: Point, order: Tensor, shares: Tensor) -> Delivery:
        assert point.time_share is not None
        delivery = super().deliver(problem, surface, point, order, shares)
        uneven = (point.time_share - 1 / problem.users).abs().amax(1)
        return replace(delivery, errors=delivery.errors | {"equal time slots": uneven})


def _by_slot(point: Point) -> Point:
    return Point(point.beams.flatten(0, 1)[:, None], point.theta.flatten(0, 1))
