"""The usual formulas, for one draw. Channels are rows: a receiver with channel h hears h @ w, with no conjugate."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starnet.core.limits import MAX_DECIBELS
from starnet.errors import InputError
from starnet.modelling.goals import smoothing
from starnet.system.channels import watts as watts
from starnet.system.channels.fading import PlanarArray, distance, faded, gaussian


def power(x: Tensor, dim: int | tuple[int, ...] | None = None) -> Tensor:
    """Σ |x|², over every entry or over `dim`."""
    x = torch.as_tensor(x)
    if x.is_complex() and dim is not None:
        return (x * x.conj()).real.sum(dim)
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).square().sum(dim)


def sinr(h: Tensor, W: Tensor, noise: Any) -> Tensor:
    """SINR_k = |h_k w_k|² / (Σ_{j≠k} |h_k w_j|² + noise_k).

    h: [..., K, N]. W: [..., N, J], where column k serves user k, and any past the first K only interfere.
    noise: a scalar or [..., K], in watts. Returns [..., K].
    """
    if h.ndim < 2 or W.ndim < 2 or h.shape[-1] != W.shape[-2] or W.shape[-1] < h.shape[-2]:
        raise InputError(
            f"sinr: expected h [users, antennas] and W [antennas, beams], with a beam for each user, found h "
            f"{list(h.shape)} and W {list(W.shape)}"
        )
    heard = h.to(dtype := torch.promote_types(h.dtype, W.dtype)) @ W.to(dtype)
    received = (heard * heard.conj()).real
    own = torch.eye(*received.shape[-2:], dtype=received.dtype, device=received.device)
    return (received * own).sum(-1) / ((received * (1 - own)).sum(-1) + noise)


def rate(sinr: Any) -> Tensor:
    """log2(1 + SINR), in bit/s/Hz."""
    return torch.as_tensor(sinr, dtype=None if isinstance(sinr, Tensor) else torch.float64).log1p() / math.log(2)


def log_det_rate(received: Tensor, noise: Any) -> Tensor:
    """log2 det(I + X Xᴴ / noise), in bit/s/Hz, for X = H @ W of shape [..., antennas, streams].

    Under interference, a user's rate is that of all the streams less that of the interfering ones alone.
    noise: a scalar or [...], in watts. Returns [...].
    """
    if received.ndim < 2:
        raise InputError(f"log_det_rate: expected H @ W of shape [antennas, streams], found {list(received.shape)}")
    # det(I + X Xᴴ) = det(I + Xᴴ X), so the smaller of the two will do.
    rows = received if received.shape[-2] <= received.shape[-1] else received.mT
    noise = torch.as_tensor(noise, dtype=rows.real.dtype, device=rows.device)
    if rows.shape[-2] == 1:
        return rate(power(rows, (-2, -1)) / noise)
    if rows.shape[-2] == 2:
        first, second = rows.unbind(-2)
        one, two = (power(rows, -1) / noise[..., None]).unbind(-1)
        return rate(one + two + (one * two - power((first * second.conj()).sum(-1, keepdim=True), -1) / noise**2))
    identity = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)
    return torch.linalg.slogdet(identity + rows @ rows.mH / noise[..., None, None]).logabsdet / math.log(2)


def dbm(watts: Any) -> Any:
    """10 log10(watts) + 30."""
    return 10 * (watts.log10() if isinstance(watts, Tensor) else np.log10(watts)) + 30


def steering(count: int, angle: Any, elevation: Any = 0.0, rows: int = 1) -> Any:
    """The response [..., count] of an array spaced half a wavelength to plane waves from angles [...], in radians.

    The entry in column c and row r is exp(jπ (c sin(angle) cos(elevation) + r sin(elevation))), so broadside is 0.
    It is a tensor if an angle is, or inside a model; otherwise it is a NumPy array.
    """
    angles = (torch.as_tensor(each, dtype=torch.float64) for each in (angle, elevation))
    across, up = torch.broadcast_tensors(*angles)
    direction = torch.stack([across.sin() * up.cos(), across.cos() * up.cos(), up.sin()], -1)
    response = _array("steering", count, rows).steering(direction)
    tensors = isinstance(angle, Tensor) or isinstance(elevation, Tensor) or smoothing.get() is not None
    return response if tensors else response.numpy()


def rician(
    rng: np.random.Generator,
    sender: Sequence[float],
    receiver: Any,
    sender_antennas: int = 1,
    receiver_antennas: int | None = None,
    *,
    exponent: float = 2.2,
    rician_db: float = 3.0,
    path_loss_at_1m_db: float = -30.0,
) -> np.ndarray:
    """One draw of a link, √(L / (1 + K)) (√K a_r a_sᴴ + scatter), as in starnet's scenarios.

    L = path_loss_at_1m · distance^−exponent, K is the Rician factor, and the a are the responses of linear arrays
    along x. `rician_db` may be −math.inf for Rayleigh fading, or math.inf for pure line of sight.
    sender: (x, y, z) in metres. receiver: the same, or [..., 3] for several.
    Returns [..., receiver_antennas, sender_antennas], or [..., sender_antennas] without `receiver_antennas`.
    """
    ends = [np.asarray(position, float) for position in (sender, receiver)]
    if not isinstance(rng, np.random.Generator) or any(end.shape[-1:] != (3,) for end in ends):
        raise InputError(
            f"rician: expected a NumPy generator and two positions (x, y, z), found {type(rng).__name__} and shapes "
            f"{list(ends[0].shape)} and {list(ends[1].shape)}"
        )
    hop = ends[1] - ends[0]
    along = hop / distance(hop)
    arrival = _array("rician", 1 if receiver_antennas is None else receiver_antennas).steering(-along)
    sight = arrival[..., None] * _array("rician", sender_antennas).steering(along).conj()[..., None, :]
    loss = 10 ** (path_loss_at_1m_db / 10) * distance(hop)[..., None] ** -exponent
    factor = 10 ** (min(rician_db, MAX_DECIBELS) / 10)
    link = faded(loss, factor, sight, gaussian(rng, *sight.shape))
    return link[..., 0, :] if receiver_antennas is None else link


def _array(name: str, count: int, rows: int = 1) -> PlanarArray:
    if not (isinstance(count, Integral) and isinstance(rows, Integral) and 1 <= rows <= count and count % rows == 0):
        raise InputError(f"{name}: expected a whole number of antennas that fills {rows!r} row(s), found {count!r}")
    return PlanarArray(count, rows)
