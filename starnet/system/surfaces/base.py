"""Which coefficients the hardware allows. A surface is defined by its projection."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor

from starnet.core.aliases import keep_released_names
from starnet.core.batch import phase, power
from starnet.core.registry import Registry, with_values
from starnet.errors import InputError
from starnet.system.channels import Channels
from starnet.system.physics.allocation import TOLERANCE
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Point, Problem

RENAMED = {"energise": "apply_gain", "loosen": "project_relaxed", "rugged": "needs_local_search"}


@dataclass(frozen=True, init=False)
class Surface:
    """Energy splitting, |θ_r|² + |θ_t|² = 1, and the base of all surfaces.

    A subclass that sets `name` is registered under it. `bits` limits phases to multiples of 2π / 2^bits.
    Most need only `project` or `sides`:

    >>> class EvenSplit(Surface):
    ...     name, restricted = "even", True
    ...     def project(self, theta):
    ...         return self.nearest_phase(theta) / 2**0.5
    """

    bits: int | None = None
    name: ClassVar[str] = "es"
    # What a fault calls the surface's constraint.
    rule: ClassVar[str] = "energy conservation"
    # Whether `project` does anything but conserve energy on the allowed `sides`.
    restricted: ClassVar[bool] = False
    # Whether, without bits, a gradient can be followed on the restricted surface itself, with no further search.
    smooth: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "project" in vars(cls) and "rule" not in vars(cls):
            cls.rule = "the rule"
        keep_released_names(cls, RENAMED)
        SURFACES.add(cls)

    def __init__(self, bits: int | None = None) -> None:
        # A __post_init__ would change the generated __init__ of a user's dataclass, and so the keys of stored sweeps.
        object.__setattr__(self, "bits", bits)
        self.check_bits()

    def check_bits(self) -> None:
        """Solvers call this too, since a subclass may have a constructor of its own."""
        bits: object = self.bits
        whole = isinstance(bits, Real) and not isinstance(bits, bool) and float(bits).is_integer()
        # Past this, 2^bits is no longer a float.
        if bits is not None and not (whole and 1 <= float(bits) < 1024):  # type: ignore[arg-type]
            raise InputError(f"bits: expected a whole number of 1 or more, or None for any phase, found {bits!r}")

    @property
    def ideal(self) -> bool:
        return not self.restricted and self.bits is None

    @property
    def needs_local_search(self) -> bool:
        return self.bits is not None or (self.restricted and not self.smooth)

    def sides(self, elements: int, device: torch.device) -> Tensor:
        """[2, M]: the sides that each element can serve."""
        return torch.ones(2, elements, dtype=torch.bool, device=device)

    def project(self, theta: Tensor) -> Tensor:
        """The nearest allowed coefficients [..., 2, M], differentiable in whatever stays continuous."""
        return self.relax(self.on_grid(theta))

    def relax(self, theta: Tensor) -> Tensor:
        """The nearest coefficients [..., 2, M] that conserve energy on the allowed sides."""
        sides = self.sides(theta.shape[-1], theta.device)
        theta = theta * sides
        energy = power(theta).sum(-2, keepdim=True)
        nonzero = energy > 1e-24
        return torch.where(nonzero, theta, sides) * torch.where(nonzero, energy, sides.sum(0)).rsqrt()

    def project_relaxed(self, theta: Tensor) -> Tensor:
        """The projection onto the smooth set on which a search begins."""
        return with_values(self, bits=None).project(theta) if self.smooth else self.relax(theta)

    def nearest_phase(self, value: Tensor) -> Tensor:
        if self.bits is None:
            return phase(value)
        step = 2 * math.pi / 2**self.bits
        return torch.exp(1j * step * (value.detach().angle() / step).round())

    def on_grid(self, value: Tensor) -> Tensor:
        """The nearest number that has an allowed phase."""
        if self.bits is None:
            return value
        turn = self.nearest_phase(value)
        return turn * ((value * turn.conj()).real + 1e-9)

    def idealised(self) -> "Surface":
        """What a designer who ignores this hardware would assume."""
        return Surface() if self.restricted else with_values(self, bits=None)

    # The rest is for surfaces that change the problem itself.

    def check(self, channels: Channels) -> None:
        """Refuse channels that the surface cannot serve."""

    def prepare(self, problem: Problem) -> Problem:
        """The problem, with what the surface adds to its physics."""
        return problem

    def apply_gain(self, problem: Problem, point: Point) -> Point:
        """A point whose coefficients are already projected, with whatever else the surface ties to it."""
        return point

    def place(self, problem: Problem, point: Point) -> Point:
        return self.apply_gain(problem, replace(point, theta=self.project(point.theta).to(point.theta.dtype)))

    def search(
        self, problem: Problem, search: Callable[[Problem], Outcome], merit: Callable[[Problem, Point], Tensor]
    ) -> Outcome:
        """Run a search that keeps to `apply_gain`. A surface may repeat it on other limits, and compare by `merit`."""
        return search(problem)

    def binding_at(self, problem: Problem, point: Point) -> Problem:
        """The problem in which `apply_gain` leaves this finished design as it is."""
        return problem

    def as_passive(self, problem: Problem) -> Problem:
        """A problem for a lossless surface that is much like this one, for the starts."""
        return problem

    def fixed(self, problem: Problem, seed: int) -> Tensor | None:
        """The coefficients [B, 2, M], if no method may choose them."""
        return None

    def errors(self, problem: Problem, point: Point) -> dict[str, Tensor]:
        """By how much [B] the point breaks each of the surface's constraints."""
        name, distance = f"{self.rule} of surface '{self.name}'", (self.project(point.theta) - point.theta).abs()
        distance = distance.amax((1, 2))
        if not self.ideal:
            return {f"{name}, as a distance in theta,": distance}
        energy = (power(point.theta).sum(1) - 1).abs().amax(1)
        return {name: distance.where(distance <= TOLERANCE, distance.maximum(energy))}


keep_released_names(Surface, RENAMED)
SURFACES = Registry("surface", Surface, {"ris": "reflect", "irs": "reflect", "star": "es", "star-ris": "es"})
SURFACES.add(Surface)
