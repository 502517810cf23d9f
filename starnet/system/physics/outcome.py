"""What a method hands back, before it is scaled to watts and verified."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.core.status import Status
from starnet.system.physics.allocation import Allocation, allocate
from starnet.system.physics.problem import Point, Problem

WithHistory = TypeVar("WithHistory", bound=Any)


@dataclass(frozen=True, eq=False)
class Outcome(Batch):
    """status, sdp_solves: [B]. order, shares: [B, K]. history: [B, T] or None."""

    status: Tensor
    sdp_solves: Tensor
    point: Point
    order: Tensor
    shares: Tensor
    history: Tensor | None = None

    @property
    def time_share(self) -> Tensor | None:
        return self.point.time_share

    @classmethod
    def of(cls, point: Point, allocation: Allocation) -> "Outcome":
        status = torch.where(allocation.feasible, Status.SOLVED, Status.INFEASIBLE)
        return cls(status, torch.zeros_like(status), point, allocation.order, allocation.shares)

    @classmethod
    def at(cls, problem: Problem, point: Point, order: Tensor | None = None) -> "Outcome":
        """A point with the allocation that is best for the sum rate."""
        return cls.of(point, allocate(problem, point, order))


def extended(history: Tensor, length: int) -> Tensor:
    """Histories [B, T] padded with their last values to [B, length]."""
    return torch.cat([history, history[:, -1:].expand(-1, length - history.shape[1])], 1)


def equally_long(parts: list[WithHistory]) -> list[WithHistory]:
    """Outcomes or solutions, with their histories padded to one length."""
    length = max(0 if part.history is None else part.history.shape[1] for part in parts)
    return [part if part.history is None else replace(part, history=extended(part.history, length)) for part in parts]
