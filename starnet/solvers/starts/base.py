"""The interface of a start."""

from enum import IntEnum
from typing import ClassVar

import torch

from starnet.core.batch import normalise
from starnet.core.registry import Registry
from starnet.system.channels import Channels
from starnet.system.formulation import Formulation
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


class Maturity(IntEnum):
    """How much of the race a start's points have behind them."""

    # Their ranking means nothing yet.
    RAW = 0
    RANKED = 1
    # They are the survivors of a race of their own.
    PRE_OPTIMISED = 2
    FINISHED = 3
    RACED = PRE_OPTIMISED  # Its released name.


class Start:
    """Where a method sets out from. A subclass that sets `name` is registered under it, and needs only `__call__`.

    For a start in watts, pass `solve` a plain function of the channels, a Solution or a (w, theta) pair instead.
    """

    name: str = "start"
    # Algorithm 3 follows one start: the best of this many.
    candidates: ClassVar[int] = 16
    maturity: ClassVar[int] = Maturity.RANKED

    def __init_subclass__(cls) -> None:
        STARTS.add(cls)

    def __call__(self, problem: Problem, surface: Surface, count: int, seed: int) -> Point:
        """Up to `count` points for each draw, [B, S, ...], within the budget and the elements' energy."""
        raise NotImplementedError(f"the start '{self.name}' must define __call__(problem, surface, count, seed)")

    def guess(self, channels: Channels, formulation: Formulation) -> Point | None:
        """A point [B, ...] made once for all draws; `__call__` finds its own draws' as `problem.guess`."""
        return None

    def bytes_per_draw(self, problem: Problem, count: int) -> int:
        """A generous estimate of the peak working memory."""
        antennas = problem.antennas
        return count * (240 * problem.elements + 80 * problem.users * (antennas + problem.clusters) + 60 * antennas**2)


STARTS = Registry("start", Start)


def on_constraints(point: Point, problem: Problem, surface: Surface) -> Point:
    """A single-precision point in the problem's precision, exactly on the power and energy constraints."""
    point = point.map(
        lambda value: torch.view_as_complex(
            torch.view_as_real(value.resolve_conj()).nan_to_num(0, 0, 0).contiguous()
        ).to(problem.incoming.dtype)
    )
    return Point(normalise(point.beams, (-2, -1)), surface.relax(point.theta))
