"""Many starts of many draws, climbing side by side."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.core.precision import solving
from starnet.kernels import runtime
from starnet.optim.lbfgs import ascend, with_slope
from starnet.solvers.fast.penalised import Landscape, Terms
from starnet.system.objectives import Objective
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Population(Batch):
    """position: [B, S, D] in single precision. height: [B, S], from the last climb."""

    position: Tensor
    height: Tensor
    landscape: Landscape

    @classmethod
    def of(cls, problem: Problem, surface: Surface, objective: Objective, points: Point) -> "Population":
        landscape = Landscape(replace(problem, guess=None).single_precision().spread(), surface, objective)
        position = landscape.position(points.single_precision())
        return cls(position, torch.zeros_like(position[..., 0]), landscape.rescaled(position))

    def climb(self, iterations: int, terms: Terms) -> "Population":
        landscape, start = self.landscape, self.position
        if runtime.enabled(start.device):
            from starnet.solvers.fast import compiled

            if compiled.serves(landscape, terms):
                if landscape.packed is None:
                    landscape = replace(landscape, packed=compiled.packed(landscape))
                position, height, _ = compiled.climb(landscape, start, iterations, terms)
                return Population(position, height, landscape)
        return self._climb_by_autograd(iterations, terms)

    @solving
    def _climb_by_autograd(self, iterations: int, terms: Terms) -> "Population":
        landscape, start = self.landscape, self.position
        evaluate = with_slope(lambda position: landscape.height(position, terms))

        def restricted(position: Tensor) -> tuple[Tensor, Tensor]:
            height, slope = evaluate(position)
            return height, landscape.held(slope, start, terms)

        holds = terms.hold_directions or terms.hold_theta
        function, radius = restricted if holds else evaluate, landscape.radius(start)
        position, height = ascend(function, start, radius, iterations, terms.stretch)
        return replace(self, position=position, height=height)

    def rescaled(self) -> "Population":
        """Heights are stale until the next climb."""
        return replace(self, landscape=self.landscape.rescaled(self.position))

    def best(self, count: int) -> "Population":
        if self.height.shape[1] == 1:
            return self
        height, index = self.height.topk(min(count, self.height.shape[1]))
        return replace(self, position=self.position.take_along_dim(index[..., None], 1), height=height)

    def with_draws(self, draws: Tensor, part: "Population") -> "Population":
        """With the draws at these rising indices where `part` has them."""
        if len(draws) == len(self):
            return part
        position, height = (
            self.position.index_copy(0, draws, part.position),
            self.height.index_copy(0, draws, part.height),
        )
        return replace(self, position=position, height=height)

    def joined(self, other: "Population") -> "Population":
        position, height = torch.cat([self.position, other.position], 1), torch.cat([self.height, other.height], 1)
        return replace(self, position=position, height=height)

    def winner(self, problem: Problem) -> Point:
        """The best start of each draw, in double precision and exactly on the surface."""
        position = self.best(1).position.double().nan_to_num(0, 0, 0)
        return replace(self.landscape, problem=problem.spread()).points(position)[0].map(lambda value: value[:, 0])
