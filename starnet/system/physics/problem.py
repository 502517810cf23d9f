"""The problem as solvers see it: noise power and power budget are both 1."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from starnet.core.batch import Batch, normalise, per_draw, power
from starnet.errors import InputError
from starnet.system.channels import Channels, watts

PLAUSIBLE_SNR_DB = (-30.0, 100.0)


@dataclass(frozen=True, eq=False)
class Point(Batch):
    """Beams and surface coefficients; order and power shares follow from them.

    beams: [B, C, N], of total power at most 1. A solution's w is in √W instead: use `Solution.point`.
    theta: [B, 2, M], the diagonals of Θ_r and Θ_t
    time_share: [B, T], where users take turns in T slots
    """

    beams: Tensor
    theta: Tensor
    time_share: Tensor | None = None

    def normalised(self) -> Self:
        """Any numbers, scaled to use the whole budget and conserve energy; differentiable."""
        return replace(self, beams=normalise(self.beams, (-2, -1)), theta=normalise(self.theta, -2))

    def times_power(self, factor: Tensor) -> Self:
        """With each draw's power multiplied by `factor` [B]."""
        return replace(self, beams=self.beams * per_draw(factor.sqrt(), self.beams))


@dataclass(frozen=True, eq=False)
class Amplifier(Batch):
    """An active surface's noise for each element, and its limit on output: both [B], in units of `Problem.incident`."""

    noise: Tensor
    limit: Tensor


@dataclass(frozen=True, eq=False)
class Problem(Batch):
    """Scaled channels, already conjugated: h_k = direct_k + (outgoing_k * theta[side_k]) @ incoming.

    incoming: [B, M, N], F at unit mean power
    outgoing: [B, K, M], conj(g), carrying the whole scale
    direct: [B, K, N] or None
    cluster, side, min_rate: [B, K]
    weight: [B, C]
    budget: [B], the watts that a power of 1 stands for
    incident: [B], the watts that the budget brings to an element through a unit of `incoming`
    amplifier: for an active surface
    switched: the two sides take turns
    guess: a point that the caller wants to start from
    hidden_elements: elements that were folded into the direct link, and still draw power

    After `with_start_axis`, every tensor has a second axis of length 1, and meets points [B, S, ...].
    """

    incoming: Tensor
    outgoing: Tensor
    direct: Tensor | None
    cluster: Tensor
    side: Tensor
    min_rate: Tensor
    weight: Tensor
    budget: Tensor | None = None
    incident: Tensor | None = None
    amplifier: Amplifier | None = None
    switched: bool = False
    guess: Point | None = None
    hidden_elements: int = 0

    @classmethod
    def from_channels(cls, channels: Channels) -> "Problem":
        budget = watts(channels.p_max_dbm)
        amplitude = (budget / watts(channels.noise_dbm)).sqrt()[:, None, None]
        # The level cancels between the two hops, so it needs no gradient.
        level = power(channels.F.detach()).mean((1, 2), keepdim=True).sqrt()
        level = torch.where(level > 0, level, 1)
        direct = None if channels.direct is None else channels.direct.conj() * amplitude
        return cls(
            channels.F / level,
            channels.g.conj() * (amplitude * level),
            direct,
            channels.cluster,
            channels.side,
            channels.min_rate,
            channels.weight,
            budget,
            budget * level.flatten().square(),
        )

    @property
    def elements(self) -> int:
        return self.incoming.shape[-2]

    @property
    def antennas(self) -> int:
        return self.incoming.shape[-1]

    @property
    def users(self) -> int:
        return self.outgoing.shape[-2]

    @property
    def clusters(self) -> int:
        return self.weight.shape[-1]

    @property
    def sizes(self) -> dict[str, int]:
        """By their letters. The direct link has D = N antennas, or none."""
        sizes = {"M": self.elements, "N": self.antennas, "K": self.users, "C": self.clusters}
        return sizes | {"D": self.antennas * (self.direct is not None)}

    @property
    def device(self) -> torch.device:
        return self.incoming.device

    @property
    def member(self) -> Tensor:
        """[B, K, C]: user k is in cluster c."""
        return self.cluster[..., None] == torch.arange(self.clusters, device=self.device)

    @property
    def on_side(self) -> Tensor:
        """[B, 2, K]: user k is on this side."""
        return self.side[..., None, :] == torch.arange(2, device=self.device)[:, None]

    @property
    def mates(self) -> Tensor:
        """[B, K, K]: two users share a cluster."""
        return self.cluster[..., :, None] == self.cluster[..., None, :]

    @property
    def user_weight(self) -> Tensor:
        """[B, K]: the weight of each user's cluster."""
        return self.weight.gather(-1, self.cluster)

    @property
    def slots(self) -> Tensor:
        """[B, T, C]: beam c is on in time slot t. There is one slot, or one for each side."""
        if self.switched:
            return (self.on_side[..., None] & self.member[..., None, :, :]).any(-2)
        return torch.ones_like(self.weight[..., None, :], dtype=torch.bool)

    @property
    def interferes(self) -> Tensor:
        """[B, K, C]: beam c disturbs user k."""
        others = ~self.member
        return others & (self.side[..., None] == self.slots[..., 1:, :]) if self.switched else others

    def in_watts(self, spent: Tensor) -> Tensor:
        return spent if self.budget is None else spent * self.budget

    def snr(self) -> Tensor:
        """[B]: the best case, with every element in phase and all power to the strongest user."""
        return self.user_snr().amax(1)

    def user_snr(self) -> Tensor:
        """[B, K]: each user's best case, with the surface and the whole budget to itself."""
        gain = (self.outgoing.abs() @ power(self.incoming).sum(-1, keepdim=True).sqrt())[..., 0].square()
        return gain if self.direct is None else gain + power(self.direct).sum(-1)

    def capped(self, snr: float) -> "Problem":
        """With as much more noise as keeps each draw's SNR within `snr`."""
        return self.amplified((snr / self.snr()).clamp(max=1).sqrt()[:, None, None])

    def amplified(self, scale: Tensor) -> "Problem":
        """With each user's channels times `scale`, [B, K, 1] or [B, 1, 1]."""
        direct = None if self.direct is None else self.direct * scale
        return replace(self, outgoing=self.outgoing * scale, direct=direct)

    def with_budget(self, share: Tensor) -> "Problem":
        """The problem whose budget is this share [B] of the present one."""
        return replace(
            self.amplified(share.sqrt()[:, None, None]),
            budget=self.in_watts(share),
            incident=None if self.incident is None else self.incident * share,
            amplifier=None if self.amplifier is None else self.amplifier.map(lambda level: level / share),
            guess=None if self.guess is None else self.guess.times_power(1 / share),
        )

    def with_start_axis(self) -> "Problem":
        return self.map(lambda value: value[:, None])

    spread = with_start_axis  # Its released name.

    def check_fit(self, point: Point, several: bool = False) -> None:
        """With `several`, the point may have an axis of starts. A single draw, or a single point, meets any number."""
        ranks = (self.incoming.ndim, self.incoming.ndim + several)
        for name, shape in (("beams", (self.clusters, self.antennas)), ("theta", (2, self.elements))):
            if not isinstance(value := getattr(point, name), Tensor):
                raise InputError(f"{name}: expected a tensor, found {type(value).__name__}")
            found = value.shape
            if found[-2:] != shape or len(found) not in ranks or len({found[0], len(self)} - {1}) > 1:
                expected = ", ".join(map(str, (len(self), *shape)))
                raise InputError(f"{name}: expected shape [{expected}] to match the problem, found {list(found)}")


def warn_of_absurd_scale(problem: Problem, source: object) -> None:
    snr_db = 10 * math.log10(max(float(problem[:256].snr().detach().median()), 1e-300))
    if not PLAUSIBLE_SNR_DB[0] <= snr_db <= PLAUSIBLE_SNR_DB[1]:
        logging.getLogger(__name__).warning(
            "%s implies an SNR of %.0f dB, which is implausible; F and g must be linear amplitudes, not dB, "
            "and power and noise must be in dBm, not watts%s",
            source,
            snr_db,
            "; the solvers lose rate above 100 dB" if snr_db > 0 else "",
        )
