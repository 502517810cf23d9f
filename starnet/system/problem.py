"""The problem as solvers see it: noise power and power budget are both 1."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starnet.system.batch import Batch, power
from starnet.system.channels import Channels, watts


@dataclass(frozen=True, eq=False)
class Point(Batch):
    """Beams and surface coefficients; order and power shares follow from them.

    beams: [B, C, N], of total power at most 1
    theta: [B, 2, M], the diagonals of Θ_r and Θ_t
    """

    beams: Tensor
    theta: Tensor


@dataclass(frozen=True, eq=False)
class Problem(Batch):
    """Scaled channels, already conjugated: h_k = direct_k + (outgoing_k * theta[side_k]) @ incoming.

    incoming: [B, M, N], F at unit mean power
    outgoing: [B, K, M], conj(g), carrying the whole scale
    direct: [B, K, N] or None
    cluster, side, min_rate: [B, K]
    weight: [B, C]
    """

    incoming: Tensor
    outgoing: Tensor
    direct: Tensor | None
    cluster: Tensor
    side: Tensor
    min_rate: Tensor
    weight: Tensor

    @classmethod
    def from_channels(cls, channels: Channels) -> "Problem":
        amplitude = (watts(channels.p_max_dbm) / watts(channels.noise_dbm)).sqrt()[:, None, None]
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
        )

    @property
    def elements(self) -> int:
        return self.incoming.shape[1]

    @property
    def antennas(self) -> int:
        return self.incoming.shape[2]

    @property
    def users(self) -> int:
        return self.outgoing.shape[1]

    @property
    def clusters(self) -> int:
        return self.weight.shape[1]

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
        return self.side[:, None] == torch.arange(2, device=self.device)[:, None]

    @property
    def mates(self) -> Tensor:
        """[B, K, K]: two users share a cluster."""
        return self.cluster[:, :, None] == self.cluster[:, None, :]

    @property
    def user_weight(self) -> Tensor:
        """[B, K]: the weight of each user's cluster."""
        return self.weight.gather(1, self.cluster)

    def snr(self) -> Tensor:
        """[B]: the best case, with every element in phase and all power to the strongest user."""
        gain = (self.outgoing.abs() @ power(self.incoming).sum(-1, keepdim=True).sqrt())[..., 0].square()
        return (gain if self.direct is None else gain + power(self.direct).sum(-1)).amax(1)

    def capped(self, snr: float) -> "Problem":
        """With as much more noise as keeps each draw's SNR within `snr`."""
        scale = (snr / self.snr()).clamp(max=1).sqrt()[:, None, None]
        return replace(
            self, outgoing=self.outgoing * scale, direct=None if self.direct is None else self.direct * scale
        )

    def single_precision(self) -> "Problem":
        narrower = {torch.complex128: torch.complex64, torch.float64: torch.float32}
        return self.map(lambda value: value.to(narrower.get(value.dtype, value.dtype)))
