"""A user's own module, behind the interface of the built-in networks."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from starnet.core.batch import normalise
from starnet.core.plugins import from_plugin
from starnet.errors import InputError
from starnet.learn.network import Network, TrainingOutputs
from starnet.learn.own import OwnNetwork, reference_to, traits_of
from starnet.system.physics.problem import Point, Problem
from starnet.system.surfaces import Surface


class CustomNetwork(Network):
    """Wraps `forward(problem) -> (beams, theta)`, in any scale, and puts the answer on the constraints.

    The shapes are [B, C, N] and [B, 2, M], or [B, S, ...] for S designs of each draw. A `forward` that names
    `surface`, `count`, `seed` or `draft` is given them too.
    """

    has_draft = False

    def __init__(self, module: nn.Module, source: OwnNetwork | None = None) -> None:
        super().__init__()
        self.module, self.source = module, source or OwnNetwork(module=reference_to(type(module)))
        self.extras = inspect.signature(module.forward).parameters.keys()
        self.traits = traits_of(module)

    def lasting_traits(self) -> dict[str, str]:
        """What has changed since the module was wrapped is its state, such as a counter, and no part of its build."""
        return dict(self.traits.items() & traits_of(self.module).items())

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


def changed_traits(network: Network | None, stored: Any) -> str:
    """How a module differs from the one whose traits were stored, in words; empty if it does not."""
    if not isinstance(network, CustomNetwork) or not isinstance(stored, dict):
        return ""
    changed = [name for name, value in network.traits.items() if stored.get(name, value) != value]
    return ", ".join(f"{name} was {stored[name]} and is {network.traits[name]}" for name in changed[:3])


def _near_one(values: Tensor) -> Tensor:
    """[B, S, ...] at a scale whose squares neither overflow nor vanish."""
    largest = values.detach().abs().amax((2, 3), keepdim=True)
    return values / torch.where(largest > 0, largest, 1)


def as_network(module: nn.Module) -> Network:
    """A module called as (problem, surface, count, seed, draft) → points [B, S, ...]."""
    return module if isinstance(module, Network) else CustomNetwork(module)


def build(source: OwnNetwork) -> CustomNetwork:
    """The network of a plugin that the user has loaded. Only a module's class is ever called."""
    kind = from_plugin(source.module)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"{source.module}: expected a subclass of torch.nn.Module, found {type(kind).__name__}")
    try:
        inspect.signature(kind).bind(**source.arguments)
    except TypeError as error:
        raise InputError(f"{source.module} cannot be built from the arguments {source.arguments}: {error}") from None
    return CustomNetwork(kind(**source.arguments), source)
