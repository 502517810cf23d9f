"""A batch of channel draws in physical units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starnet.core.batch import Batch
from starnet.core.limits import MAX_AMPLITUDE, MAX_DECIBELS, MAX_MIN_RATE, check_bytes, check_sizes
from starnet.errors import InputError


@dataclass(frozen=True, eq=False, init=False)
class Channels(Batch):
    """B draws of a downlink with M elements, N antennas, K users and C clusters.

    User k hears h_k = conj(direct_k) + (conj(g_k) * theta[side_k]) @ F. Arrays and tensors are both accepted;
    they are checked, widened to double precision and broadcast to the first shape listed.

    F: [B, M, N] base station to surface, linear scale
    g: [B, K, M] surface to user
    cluster: [B, K] or [K], 0..C-1; None puts each user alone
    side: [B, K] or [K], 0 reflection, 1 transmission
    p_max_dbm, noise_dbm: [B] or scalar
    min_rate: [B, K], [K] or scalar, bit/s/Hz
    direct: [B, K, N] base station to user, optional
    weight: [B, C] or [C], each cluster's weight in the sum rate, optional
    cascaded: F and g are only factors of cascaded channels, and mean nothing apart
    """

    F: Tensor
    g: Tensor
    cluster: Tensor
    side: Tensor
    p_max_dbm: Tensor
    noise_dbm: Tensor
    min_rate: Tensor
    direct: Tensor | None
    weight: Tensor
    cascaded: bool = False

    def __init__(
        self,
        F: Any,
        g: Any,
        cluster: Any,
        side: Any,
        p_max_dbm: Any,
        noise_dbm: Any,
        min_rate: Any,
        direct: Any = None,
        weight: Any = None,
        cascaded: bool = False,
    ) -> None:
        device = F.device if isinstance(F, Tensor) else torch.device("cpu")
        # Shapes are checked before anything is copied: a broadcast array may be far larger than its memory.
        f_shape, g_shape = shape_of(F), shape_of(g)
        if len(f_shape) != 3:
            raise InputError(f"F: expected shape [draws, elements, antennas], found {list(f_shape)}")
        draws, elements, antennas = f_shape
        if len(g_shape) != 3 or (g_shape[0], g_shape[2]) != (draws, elements):
            raise InputError(f"g: expected shape [{draws}, users, {elements}] to match F, found {list(g_shape)}")
        users = g_shape[1]
        check_sizes(draws, elements, antennas, users)
        F, g = as_tensor("F", F, torch.complex128, device), as_tensor("g", g, torch.complex128, device)

        def real(name: str, value: Any, shapes: list[tuple[int, ...]], low: float, high: float) -> Tensor:
            _check_shape(name, shape_of(value), shapes)
            tensor = as_tensor(name, value, torch.float64, device).expand(shapes[0])
            outside = (tensor < low) | (tensor > high)
            if outside.any():
                raise InputError(f"{name}: expected values from {low:g} to {high:g}, found {tensor[outside][0]:g}")
            return tensor

        per_user = [(draws, users), (users,)]
        cluster = range(users) if cluster is None else cluster
        cluster = whole_numbers("cluster", real("cluster", cluster, per_user, 0, users - 1))
        clusters = _count_clusters(cluster)
        if direct is not None:
            _check_shape("direct", shape_of(direct), [(draws, users, antennas)])
            direct = as_tensor("direct", direct, torch.complex128, device)
        for name, link in (("F", F), ("g", g), ("direct", direct)):
            if link is not None and (largest := float(torch.view_as_real(link.detach()).abs().max())) > MAX_AMPLITUDE:
                raise InputError(f"{name}: expected linear amplitudes up to {MAX_AMPLITUDE:g}, found {largest:g}")
        weight = [1.0] * clusters if weight is None else weight
        vars(self).update(
            F=F,
            g=g,
            cluster=cluster,
            side=whole_numbers("side", real("side", side, per_user, 0, 1)),
            p_max_dbm=real("p_max_dbm", p_max_dbm, [(draws,), ()], -MAX_DECIBELS, MAX_DECIBELS),
            noise_dbm=real("noise_dbm", noise_dbm, [(draws,), ()], -MAX_DECIBELS, MAX_DECIBELS),
            min_rate=real("min_rate", min_rate, [*per_user, ()], 0, MAX_MIN_RATE),
            direct=direct,
            weight=real("weight", weight, [(draws, clusters), (clusters,)], 0, 1e12),
        )
        if cascaded:
            vars(self)["cascaded"] = True

    def __repr__(self) -> str:
        draws, elements, antennas = self.F.shape
        return (
            f"Channels(draws={draws}, elements={elements}, antennas={antennas}, users={self.g.shape[1]}, "
            f"clusters={self.weight.shape[1]}, direct={self.direct is not None})"
        )


def watts(dbm: Any) -> Any:
    """10^((dBm − 30) / 10)."""
    return 10 ** ((dbm - 30) / 10)


def shape_of(value: Any) -> tuple[int, ...]:
    """Without a copy. Nested lists are measured by their first entries."""
    lengths: list[int] = []
    while isinstance(value, list | tuple | range) and value and len(lengths) < 8:
        lengths, value = [*lengths, len(value)], value[0]
    return (*lengths, *((len(value),) if isinstance(value, list | tuple | range) else np.shape(value)))


def as_tensor(name: str, value: Any, dtype: torch.dtype, device: torch.device, finite: bool = True) -> Tensor:
    """`value` as a tensor, or an error that names it."""
    check_bytes(name, dtype.itemsize * math.prod(shape_of(value)))
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError:
            raise InputError(f"{name}: expected a rectangular array, found rows of unequal length") from None
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name}: expected numbers, found {array.dtype} values")
        value = torch.from_numpy(np.array(array, complex if array.dtype.kind == "c" else float, order="C"))
    if value.is_complex() and not dtype.is_complex:
        raise InputError(f"{name}: expected real numbers, found complex ones")
    tensor: Tensor = value.to(device, dtype).resolve_conj()
    if finite and not tensor.isfinite().all():
        place = (~tensor.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name}: expected finite numbers, found NaN or infinity at index {place}")
    return tensor


def with_shape(name: str, tensor: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
    """`tensor`, which may have any of `shapes`, broadcast to the first."""
    _check_shape(name, tuple(tensor.shape), shapes)
    return tensor.expand(shapes[0])


def _check_shape(name: str, found: tuple[int, ...], shapes: list[tuple[int, ...]]) -> None:
    if found not in shapes:
        expected = " or ".join(str(list(shape)) if shape else "a scalar" for shape in shapes)
        raise InputError(f"{name}: expected shape {expected}, found {list(found)}")


def whole_numbers(name: str, tensor: Tensor) -> Tensor:
    fractional = tensor != tensor.round()
    if fractional.any():
        raise InputError(f"{name}: expected whole numbers, found {tensor[fractional][0]:g}")
    return tensor.long()


def _count_clusters(cluster: Tensor) -> int:
    count = int(cluster.max()) + 1
    occupied = cluster.new_zeros(len(cluster), count, dtype=torch.bool).scatter(1, cluster, True)
    if not occupied.all():
        draw, empty = (~occupied).nonzero()[0].tolist()
        raise InputError(
            f"cluster: expected a user in every cluster from 0 to {count - 1}, "
            f"found cluster {empty} empty in draw {draw}"
        )
    return count
