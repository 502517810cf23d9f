"""Time switching."""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.errors import InputError
from starnet.system.channels import Channels
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces.base import Surface


class TimeSwitching(Surface):
    """The sides take turns, each with the whole surface at unit modulus and the whole power budget."""

    name = "ts"
    rule = "the unit modulus"
    restricted = True
    smooth = True

    def project(self, theta: Tensor) -> Tensor:
        return self.nearest_phase(theta)

    def idealised(self) -> Surface:
        raise InputError("rounded does not apply to the surface 'ts'")

    def check(self, channels: Channels) -> None:
        spans = self.prepare(Problem.from_channels(channels)).slots.all(1)
        if spans.any():
            draw, cluster = spans.nonzero()[0].tolist()
            raise InputError(
                f"surface 'ts' needs every cluster on one side, but cluster {cluster} of draw {draw} spans both; "
                "regroup the users or choose the surface 'es'"
            )

    def prepare(self, problem: Problem) -> Problem:
        return replace(problem, switched=True)

    def apply_gain(self, problem: Problem, point: Point) -> Point:
        if point.time_share is not None:
            return point
        return replace(point, time_share=torch.full_like(point.theta[..., 0].real, 0.5))

    def as_passive(self, problem: Problem) -> Problem:
        return replace(problem, switched=False)
