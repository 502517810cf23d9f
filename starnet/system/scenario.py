"""Geometry, path loss and Rician fading; the defaults are the paper's Table II."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from starnet.errors import check_whole
from starnet.limits import MAX_USERS, check_sizes
from starnet.settings import Count, Dbm, Decibels, Metres, Rate, Settings, as_tuple
from starnet.system.channels import Channels

SIDE_NAMES = {"r": 0, "reflect": 0, "reflection": 0, "0": 0, "t": 1, "transmit": 1, "transmission": 1, "1": 1}


def side_number(value: Any) -> int:
    name = str(value).strip().lower()
    if name not in SIDE_NAMES:
        raise ValueError("expected 'r' or 0 for reflection, 't' or 1 for transmission")
    return SIDE_NAMES[name]


Position = tuple[Metres, Metres, Metres]
Exponent = Annotated[float, Field(ge=0, le=10)]


class Scenario(Settings):
    """A distribution of channels. Arrays are spaced half a wavelength, with columns along x and rows along z."""

    elements: Count = 10
    antennas: Count = 4
    element_rows: Count = 1
    antenna_rows: Count = 1
    p_max_dbm: Dbm = 35.0
    noise_dbm: Dbm = -90.0
    base_station: Position = (0.0, 0.0, 20.0)
    surface_position: Position = (0.0, 30.0, 20.0)
    cluster_centres: tuple[Position, ...] = Field(
        default=((0.0, 25.0, 0.0), (0.0, 35.0, 0.0), (5.0, 30.0, 0.0)), min_length=1
    )
    cluster_radius: Annotated[Metres, Field(ge=0)] = 5.0
    users_per_cluster: Annotated[tuple[Annotated[Count, Field(le=MAX_USERS)], ...], BeforeValidator(as_tuple)] = (3,)
    sides: Annotated[tuple[Annotated[int, BeforeValidator(side_number)], ...], BeforeValidator(as_tuple)] = (0, 1, 1)
    min_rate: Annotated[tuple[Rate, ...], BeforeValidator(as_tuple)] = (0.1,)
    weights: tuple[Annotated[float, Field(ge=0)], ...] | None = None
    path_loss_at_1m_db: Decibels = -30.0
    incoming_exponent: Exponent = 2.2
    outgoing_exponent: Exponent = 2.2
    incoming_rician_db: Decibels = 3.0
    outgoing_rician_db: Decibels = 3.0
    direct_link: bool = False
    direct_exponent: Exponent = 3.5
    direct_rician_db: Decibels = 3.0
    direct_blockage_db: Decibels = 30.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        clusters = len(self.cluster_centres)
        if len(self.users_per_cluster) not in (1, clusters):
            raise ValueError(
                f"users_per_cluster: expected 1 value or {clusters}, one for each of cluster_centres, "
                f"found {len(self.users_per_cluster)}"
            )
        if self.weights is not None and len(self.weights) != clusters:
            raise ValueError(f"weights: expected {clusters} values, one for each cluster, found {len(self.weights)}")
        check_sizes(1, self.elements, self.antennas, len(self._cluster()))
        self._per_user("sides")
        self._per_user("min_rate")
        for name, count, rows in (
            ("element", self.elements, self.element_rows),
            ("antenna", self.antennas, self.antenna_rows),
        ):
            if count % rows:
                raise ValueError(f"{name}_rows: expected a divisor of the {count} {name}s, found {rows}")
        return self

    def draw(self, draws: int, seed: int = 0, first: int = 0) -> Channels:
        """Draws `first` to `first + draws - 1` of the seed's sequence; each depends on its own index alone.

        Users keep their places, and the first elements their scattering, when `elements` grows.
        """
        cluster = self._cluster()
        users = len(cluster)
        check_whole(draws=draws, seed=seed, first=first)
        check_sizes(draws, self.elements, self.antennas, users)

        def gaussian(stream: int, *shape: int) -> np.ndarray:
            generators = (np.random.default_rng([seed, index, stream]) for index in range(first, first + draws))
            pairs = np.stack([generator.standard_normal((*shape, 2)) for generator in generators])
            return pairs.view(complex)[..., 0] / math.sqrt(2)

        # 1 − exp(−|z|²) is uniform, which makes the users uniform over each disc.
        spot = gaussian(0, users)
        spot = self.cluster_radius * np.sqrt(-np.expm1(-(abs(spot) ** 2))) * spot / abs(spot)
        position = np.array(self.cluster_centres)[cluster] + np.stack([spot.real, spot.imag, 0 * spot.real], -1)
        station, surface = np.array(self.base_station), np.array(self.surface_position)
        at_surface, at_station = (self.elements, self.element_rows), (self.antennas, self.antenna_rows)

        hop = (surface - station)[None, None]
        sight = _steering(-hop, *at_surface).swapaxes(1, 2) * _steering(hop, *at_station).conj()
        F = self._link(hop, sight, gaussian(1, self.elements, self.antennas), "incoming")
        hop = position - surface
        g = self._link(hop, _steering(hop, *at_surface), gaussian(2, self.elements, users).swapaxes(1, 2), "outgoing")
        direct = None
        if self.direct_link:
            hop = position - station
            direct = self._link(hop, _steering(hop, *at_station), gaussian(3, users, self.antennas), "direct")
            direct *= 10 ** (-self.direct_blockage_db / 20)
        side, min_rate = self._per_user("sides"), self._per_user("min_rate")
        return Channels(F, g, cluster, side, self.p_max_dbm, self.noise_dbm, min_rate, direct, self.weights)

    def _link(self, hop: np.ndarray, sight: np.ndarray, scatter: np.ndarray, name: str) -> np.ndarray:
        factor = 10 ** (getattr(self, f"{name}_rician_db") / 10)
        loss = 10 ** (self.path_loss_at_1m_db / 10) * _distance(hop) ** -getattr(self, f"{name}_exponent")
        return np.sqrt(loss / (1 + factor)) * (math.sqrt(factor) * sight + scatter)

    def _cluster(self) -> np.ndarray:
        clusters = len(self.cluster_centres)
        return np.repeat(np.arange(clusters), np.broadcast_to(self.users_per_cluster, clusters))

    def _per_user(self, name: str) -> np.ndarray:
        values, cluster, clusters = np.array(getattr(self, name)), self._cluster(), len(self.cluster_centres)
        if len(values) == clusters:
            return values[cluster]
        if len(values) in (1, len(cluster)):
            return np.broadcast_to(values, cluster.shape)
        raise ValueError(
            f"{name}: expected 1 value, {clusters} (one for each cluster) or {len(cluster)} (one for each user), "
            f"found {len(values)}" + ("" if name in self.model_fields_set else f" in the default; give {name} too")
        )


def _distance(hop: np.ndarray) -> np.ndarray:
    """The path-loss model holds from its reference distance of 1 m."""
    return np.maximum(np.linalg.norm(hop, axis=-1, keepdims=True), 1)


def _steering(hop: np.ndarray, count: int, rows: int) -> np.ndarray:
    direction = hop / _distance(hop)
    row, column = np.divmod(np.arange(count), count // rows)
    return np.exp(1j * math.pi * (direction[..., :1] * column + direction[..., 2:] * row))
