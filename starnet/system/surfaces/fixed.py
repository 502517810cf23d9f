"""The baselines whose coefficients no method may choose."""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.errors import InputError
from starnet.system.physics.problem import Problem
from starnet.system.physics.random_streams import gaussian, scrambled
from starnet.system.physics.rates import combined_channels
from starnet.system.surfaces.base import Surface


class RandomPhases(Surface):
    """Half of each element's energy to each side, at phases fixed by the seed and the draw."""

    name = "random"
    rule = "the even split"
    restricted = True

    def project(self, theta: Tensor) -> Tensor:
        return self.nearest_phase(theta) / 2**0.5

    def fixed(self, problem: Problem, seed: int) -> Tensor:
        own = scrambled(problem.incoming[..., 0] + problem.outgoing[:, 0].conj().sgn())
        return self.project(gaussian(seed, (2, problem.elements), problem) * own[:, None])

    def idealised(self) -> Surface:
        raise InputError(f"rounded does not apply to the surface '{self.name}'")


class Absent(RandomPhases):
    """θ = 0: only the direct link is left."""

    name = "none"
    rule = "the absence"

    def sides(self, elements: int, device: torch.device) -> Tensor:
        return torch.zeros(2, elements, dtype=torch.bool, device=device)

    def project(self, theta: Tensor) -> Tensor:
        return torch.zeros_like(theta)


def folded(problem: Problem, theta: Tensor) -> Problem:
    """The problem with these coefficients taken into its direct link, and one idle element in the surface's place."""
    guess = problem.guess and replace(problem.guess, theta=torch.ones_like(theta[..., :1]) / 2**0.5)
    return replace(
        problem,
        incoming=problem.incoming[:, :1],
        outgoing=torch.zeros_like(problem.outgoing[..., :1]),
        direct=combined_channels(problem, theta),
        guess=guess,
        hidden_elements=problem.elements - 1,
    )
