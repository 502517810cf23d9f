"""Many starts of many draws, with the penalised objective that they maximise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starnet.core.precision import solving
from starnet.kernels import runtime
from starnet.optim.lbfgs import maximise, with_gradient
from starnet.optim.race import Starts
from starnet.solvers.fast import kernel_support
from starnet.solvers.fast.penalised import PenalisedObjective, Terms
from starnet.system.objectives import Objective
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Population(Starts):
    """Positions in single precision, with the objective that they are optimised for."""

    penalised: PenalisedObjective

    @classmethod
    def of(cls, problem: Problem, surface: Surface, objective: Objective, points: Point) -> "Population":
        penalised = PenalisedObjective(
            replace(problem, guess=None).single_precision().with_start_axis(), surface, objective
        )
        position = penalised.position(points.single_precision())
        return cls(position, torch.zeros_like(position[..., 0]), penalised.rescaled(position))

    def maximise(self, iterations: int, terms: Terms) -> "Population":
        penalised, start = self.penalised, self.position
        if runtime.enabled(start.device) and kernel_support.serves(penalised, terms):
            if penalised.packed is None:
                penalised = replace(penalised, packed=kernel_support.packed(penalised))
            position, value, _ = kernel_support.maximise(penalised, start, iterations, terms)
            return Population(position, value, penalised)
        return self._maximise_by_autograd(iterations, terms)

    @solving
    def _maximise_by_autograd(self, iterations: int, terms: Terms) -> "Population":
        penalised, start = self.penalised, self.position
        evaluate = with_gradient(lambda position: penalised.value(position, terms))

        def restricted(position: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = evaluate(position)
            return value, penalised.held(gradient, start, terms)

        holds = terms.hold_directions or terms.hold_theta
        function, radius = restricted if holds else evaluate, penalised.radius(start)
        position, value = maximise(function, start, radius, iterations, terms.stretch)
        return replace(self, position=position, value=value)

    def rescaled(self) -> "Population":
        """Values are stale until the next call of `maximise`."""
        return replace(self, penalised=self.penalised.rescaled(self.position))

    def winner(self, problem: Problem) -> Point:
        """The best start of each draw, in double precision and exactly on the surface."""
        position = self.best(1).position.double().nan_to_num(0, 0, 0)
        return (
            replace(self.penalised, problem=problem.with_start_axis())
            .points(position)[0]
            .map(lambda value: value[:, 0])
        )
