"""A user's own module, behind the interface of the built-in networks."""

from typing import Any

import torch
from torch import Tensor, nn

from starnet.core.batch import normalise
from starnet.errors import InputError
from starnet.learn.network import Network, TrainingOutputs
from starnet.learn.own import ModelNetwork, OwnModule
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


class CustomNetwork(OwnModule, Network):
    """Wraps `forward(problem) -> (beams, theta)`, in any scale, and puts the answer on the constraints.

    The shapes are [B, C, N] and [B, 2, M], or [B, S, ...] for S designs of each draw. A `forward` that names
    `surface`, `count`, `seed` or `draft` is given them too.
    """

    def propose(self, problem: Problem, surface: Surface, count: int, seed: int, draft: bool) -> Point:
        offered = {"surface": surface, "count": count, "seed": seed, "draft": draft}
        try:
            answer = self.module(problem, **{name: value for name, value in offered.items() if name in self.extras})
        except RuntimeError as error:
            error.add_note(
                f"{self.source.module} was given {problem.elements} element(s), {problem.antennas} antenna(s), "
                f"{problem.users} user(s) and {problem.clusters} beam(s). The surfaces 'none' and 'random' become a "
                "direct link beside one idle element, and TDMA poses each user's problem alone."
            )
            raise
        beams, theta = (part.to(problem.incoming.dtype) for part in self._checked(answer, problem))
        return Point(normalise(_near_one(beams), (2, 3)), surface.relax(_near_one(theta)))

    def training_outputs(self, problem: Problem, surface: Surface, count: int, seed: int) -> TrainingOutputs:
        point = self.propose(problem, surface, count, seed, draft=False)
        if torch.is_grad_enabled() and not (point.beams.requires_grad or point.theta.requires_grad):
            raise InputError(f"{self.source.module}: its output depends on no trainable weight")
        return TrainingOutputs([point])

    def _checked(self, answer: Any, problem: Problem) -> tuple[Tensor, Tensor]:
        name = self.source.module
        parts = (answer.beams, answer.theta) if isinstance(answer, Point) else answer
        if not (isinstance(parts, tuple | list) and [isinstance(part, Tensor) for part in parts] == [True, True]):
            raise InputError(
                f"{name}: expected forward to return tensors (beams, theta), found {type(answer).__name__}"
            )
        beams, theta = (part[:, None] if part.ndim == 3 else part for part in parts)
        lead = (len(problem), *beams.shape[1:2])
        shapes = (problem.clusters, problem.antennas), (2, problem.elements)
        if (beams.shape, theta.shape) != tuple(lead + shape for shape in shapes):
            expected = " and ".join(str([len(problem), *shape]) for shape in shapes)
            found = " and ".join(str(list(part.shape)) for part in parts)
            raise InputError(f"{name}: expected beams and theta of shapes {expected}, found {found}")
        return beams, theta


def _near_one(values: Tensor) -> Tensor:
    """[B, S, ...] at a scale whose squares neither overflow nor vanish."""
    largest = values.detach().abs().amax((2, 3), keepdim=True)
    return values / torch.where(largest > 0, largest, 1)


def as_network(module: nn.Module) -> Network:
    """A module called as (problem, surface, count, seed, draft) → points [B, S, ...]."""
    if isinstance(module, ModelNetwork):
        raise InputError("this network was made for a model of your own; give it to starnet.modelling.solve")
    return module if isinstance(module, Network) else CustomNetwork(module)
