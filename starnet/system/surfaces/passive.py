"""Lossless surfaces that allow less than free energy splitting."""

import torch
from torch import Tensor

from starnet.core.batch import normalise, phase
from starnet.system.surfaces.base import Surface


class Reflecting(Surface):
    """An ordinary RIS: unit modulus, reflection only."""

    name = "reflect"
    rule = "reflection at unit modulus"

    def sides(self, elements: int, device: torch.device) -> Tensor:
        return (torch.arange(2, device=device) == 0)[:, None].expand(2, elements)


class Split(Surface):
    """Two ordinary surfaces side by side: the first half of the elements reflects, the rest transmits."""

    name = "split"

    def sides(self, elements: int, device: torch.device) -> Tensor:
        reflects = torch.arange(elements, device=device) < (elements + 1) // 2
        return torch.stack([reflects, ~reflects])


class ModeSwitching(Surface):
    """Each element either reflects or transmits."""

    name = "ms"
    rule = "one mode for each element"
    restricted = True

    def project(self, theta: Tensor) -> Tensor:
        turn = self.nearest_phase(theta)
        amplitude = (theta * turn.conj()).real
        reflects = amplitude[..., 0, :] >= amplitude[..., 1, :]
        return turn * torch.stack([reflects, ~reflects], -2)


class Coupled(Surface):
    """cos(θ_t − θ_r) = 0, that is (θ_r, θ_t) = e^{jφ} (a, jb) with a and b real."""

    name = "coupled"
    rule = "the coupling of phases"
    restricted = True

    def project(self, theta: Tensor) -> Tensor:
        if self.bits == 1:
            # Phases 0 and π are never a quarter turn apart, so one side of each element must be off.
            return ModeSwitching(1).project(theta)
        reflected, transmitted = theta.unbind(-2)
        turn = self.nearest_phase(phase(reflected.square() - transmitted.square()).sqrt())
        axes = torch.stack([turn, 1j * turn], -2)
        return normalise(axes * ((theta * axes.conj()).real + 1e-9), -2)
