"""A lossy reflecting surface, after Abeywickrama, Zhang, Wu and Yuen (arXiv 1907.06002, equation 5)."""

import cmath
import math
from dataclasses import dataclass

from torch import Tensor

from starnet.system.surfaces.base import Surface
from starnet.system.surfaces.passive import Reflecting


@dataclass(frozen=True)
class Practical(Reflecting):
    """|θ_r| = min_amplitude + (1 − min_amplitude) ((sin(∠θ_r − phase_offset) + 1) / 2)^steepness, and θ_t = 0."""

    min_amplitude: float = 0.2
    phase_offset: float = 0.43 * math.pi
    steepness: float = 1.6
    name = "practical"
    rule = "the amplitude law"
    restricted = True
    smooth = True

    def project(self, theta: Tensor) -> Tensor:
        """The allowed coefficient of the same phase."""
        turn = self.nearest_phase(theta)
        level = (((turn * cmath.exp(-1j * self.phase_offset)).imag + 1) / 2).clamp(min=1e-9)
        amplitude = self.min_amplitude + (1 - self.min_amplitude) * level**self.steepness
        return turn * amplitude * self.sides(theta.shape[-1], theta.device)

    def idealised(self) -> Surface:
        return Reflecting()
