"""Surfaces that amplify, after Zhang, Dai et al., "Active RIS vs. Passive RIS: Which Will Prevail in 6G?"."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from starnet.core.batch import normalise, power
from starnet.core.registry import with_values
from starnet.errors import InputError
from starnet.system.channels import Channels, watts
from starnet.system.physics.outcome import Outcome
from starnet.system.physics.problem import Amplifier, Point, Problem
from starnet.system.surfaces.back_off import limited_to, with_back_off
from starnet.system.surfaces.base import Surface
from starnet.system.surfaces.passive import Reflecting


@dataclass(frozen=True)
class Active(Surface):
    """Coefficients have any modulus. Each element adds noise, and the surface's output is limited:

    Σ_side Σ_m |θ_side,m|² (Σ_c |F_m w_c|² + σ_v²) ≤ P_surface
    """

    surface_power_dbm: float = 10.0
    surface_noise_dbm: float = -90.0
    name = "active"
    rule = "the sides and phases"
    restricted = True
    smooth = True

    def project(self, theta: Tensor) -> Tensor:
        """Only the direction: `apply_gain` sets the size."""
        return normalise(self._allowed(theta), (-2, -1)) * math.sqrt(theta.shape[-1])

    def idealised(self) -> Surface:
        return with_values(self, bits=None)

    def check(self, channels: Channels) -> None:
        if channels.cascaded:
            raise InputError(
                f"the surface '{self.name}' needs F and g apart: its output depends on F alone and its noise on g "
                "alone, and cascaded channels give only their product"
            )

    def prepare(self, problem: Problem) -> Problem:
        if problem.amplifier is not None:
            return problem
        if problem.incident is None:
            raise InputError(f"the surface '{self.name}' needs a problem made by Problem.from_channels")
        levels = (watts(dbm) / problem.incident for dbm in (self.surface_noise_dbm, self.surface_power_dbm))
        return replace(problem, amplifier=Amplifier(*levels))

    def apply_gain(self, problem: Problem, point: Point) -> Point:
        return replace(point, theta=point.theta * (output_share(problem, point) + 1e-30).rsqrt()[..., None, None])

    def search(
        self, problem: Problem, search: Callable[[Problem], Outcome], merit: Callable[[Problem, Point], Tensor]
    ) -> Outcome:
        return with_back_off(problem, search, merit)

    def binding_at(self, problem: Problem, point: Point) -> Problem:
        return limited_to(problem, output_share(problem, point).detach().clamp(min=1e-12))

    def as_passive(self, problem: Problem) -> Problem:
        """With the gain and the noise that equal amplitudes would give."""
        assert problem.amplifier is not None
        noise = problem.amplifier.noise[:, None, None]
        gain = problem.amplifier.limit[:, None, None] / (problem.elements * (1 + noise))
        amplified = replace(problem, outgoing=problem.outgoing * gain.sqrt(), amplifier=None)
        return amplified.amplified((1 + noise * power(amplified.outgoing).sum(-1, keepdim=True) / 2).rsqrt())

    def errors(self, problem: Problem, point: Point) -> dict[str, Tensor]:
        stray = (self._allowed(point.theta) - point.theta).abs().amax((1, 2))
        return {f"{self.rule} of surface '{self.name}'": stray, "the surface's power": output_share(problem, point) - 1}

    def _allowed(self, theta: Tensor) -> Tensor:
        return self.on_grid(theta) * self.sides(theta.shape[-1], theta.device)


class ActiveReflecting(Active):
    """An active surface that only reflects."""

    name = "active-reflect"
    sides = Reflecting.sides


def output_share(problem: Problem, point: Point) -> Tensor:
    """[B]: the share of its limit that the surface puts out."""
    assert problem.amplifier is not None
    incident = power(point.beams @ problem.incoming.mT).sum(-2) + problem.amplifier.noise[..., None]
    return (power(point.theta).sum(-2) * incident).sum(-1) / problem.amplifier.limit
