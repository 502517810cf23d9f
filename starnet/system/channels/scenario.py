"""Geometry, path loss and fading; the defaults are the paper's Table II."""

import logging
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import torch
from pydantic import BeforeValidator, Field, model_validator
from torch import Tensor

from starnet.core.limits import MAX_DECIBELS, MAX_USERS, check_sizes
from starnet.core.settings import Count, Dbm, Decibels, Metres, Rate, as_tuple
from starnet.errors import InputError, check_whole
from starnet.system.channels.base import Channels
from starnet.system.channels.fading import Numbers, PlanarArray, RandomStreams, as_array, distance, faded
from starnet.system.channels.tracking import TrackingSettings

AUTO = "auto"
SIDE_NAMES = {"r": 0, "reflect": 0, "reflection": 0, "0": 0, "t": 1, "transmit": 1, "transmission": 1, "1": 1}
RICIAN_LIMITS = {"rayleigh": -MAX_DECIBELS, "-inf": -MAX_DECIBELS, "los": MAX_DECIBELS, "inf": MAX_DECIBELS}
# A seed's draws depend on these numbers.
STREAMS = {"users": 0, "incoming": 1, "outgoing": 2, "direct": 3, "clusters": 4}


def side_number(value: Any) -> int:
    name = str(value).strip().lower()
    if name not in SIDE_NAMES:
        raise ValueError("expected 'r' or 0 for reflection, 't' or 1 for transmission")
    return SIDE_NAMES[name]


def _side_or_auto(value: Any) -> int | str:
    try:
        return AUTO if str(value).strip().lower() == AUTO else side_number(value)
    except ValueError as error:
        raise ValueError(f"{error}, or '{AUTO}' to follow the users' positions") from None


Side = Annotated[int | str, BeforeValidator(_side_or_auto)]
Position = tuple[Metres, Metres, Metres]
Exponent = Annotated[float, Field(ge=0, le=10)]
Radius = Annotated[Metres, Field(ge=0)]
Rician = Annotated[Decibels, BeforeValidator(lambda value: RICIAN_LIMITS.get(str(value).strip().lower(), value))]
Paths = Annotated[Count, Field(le=64)]
Correlation = Annotated[float, Field(ge=0, le=1)]


class Scenario(TrackingSettings):
    """A distribution of channels; docs/scenarios.md lists the keys.

    Positions, powers and losses may be tensors, and the channels then carry gradients to them:

        place = torch.tensor([0.0, 30.0, 20.0], requires_grad=True)
        Scenario(surface_position=place).draw(8).g.abs().sum().backward()
    """

    differentiable: ClassVar[frozenset[str]] = frozenset(
        {"base_station", "surface_position", "cluster_centres", "cluster_radius", "cluster_spread"}
        | {"p_max_dbm", "noise_dbm", "min_rate", "weights", "path_loss_at_1m_db", "direct_blockage_db"}
        | {f"{link}_{key}" for link in ("incoming", "outgoing", "direct") for key in ("exponent", "rician_db")}
    )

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
    cluster_radius: Radius = 5.0
    users_per_cluster: Annotated[tuple[Annotated[Count, Field(le=MAX_USERS)], ...], BeforeValidator(as_tuple)] = (3,)
    sides: Annotated[tuple[Side, ...], BeforeValidator(as_tuple)] = (0, 1, 1)
    min_rate: Annotated[tuple[Rate, ...], BeforeValidator(as_tuple)] = (0.1,)
    weights: tuple[Annotated[float, Field(ge=0)], ...] | None = None
    path_loss_at_1m_db: Decibels = -30.0
    incoming_exponent: Exponent = 2.2
    outgoing_exponent: Exponent = 2.2
    incoming_rician_db: Rician = 3.0
    outgoing_rician_db: Rician = 3.0
    direct_link: bool = False
    direct_exponent: Exponent = 3.5
    direct_rician_db: Rician = 3.0
    direct_blockage_db: Decibels = 30.0
    cluster_spread: Radius = 0.0
    incoming_paths: Paths | None = None
    outgoing_paths: Paths | None = None
    direct_paths: Paths | None = None
    element_correlation: Correlation = 0.0
    antenna_correlation: Correlation = 0.0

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

    def draw(self, draws: int, seed: int = 0, first: int = 0, *, warn: bool = True) -> Channels:
        """Draws `first` to `first + draws - 1` of the seed's sequence; each depends on its own index alone.

        Users keep their places, and the first elements their scattering, when `elements` grows.
        warn: whether to warn of a cluster that stands on the other side of the surface from its entry in `sides`
        """
        for line in self.side_conflicts() if warn else ():
            logging.getLogger(__name__).warning(line)
        streams, cluster = self._streams(draws, seed, first), self._cluster()
        users, position = len(cluster), self._positions(streams)
        station, surface = self._numbers("base_station"), self._numbers("surface_position")
        elements = PlanarArray(self.elements, self.element_rows, self.element_correlation)
        antennas = PlanarArray(self.antennas, self.antenna_rows, self.antenna_correlation)

        hop = (surface - station)[None, None]
        along = hop / distance(hop)
        line_of_sight = elements.steering(-along).swapaxes(1, 2) * antennas.steering(along).conj()
        if self.incoming_paths:
            scatter = streams.waves(STREAMS["incoming"], 1, self.incoming_paths, elements, antennas)[:, 0]
        else:
            scatter = streams.gaussian(STREAMS["incoming"], self.elements, self.antennas)
            scatter = antennas.correlated(elements.correlated(scatter, 1), 2)
        F = self._link("incoming", hop, line_of_sight, scatter)

        def to_users(name: str, origin: Numbers, array: PlanarArray, rich: np.ndarray) -> Numbers:
            hop, paths = position - origin, getattr(self, f"{name}_paths")
            if paths:
                scatter = streams.waves(STREAMS[name], users, paths, array, PlanarArray())[..., 0]
            else:
                scatter = array.correlated(rich, 2)
            return self._link(name, hop, array.steering(hop / distance(hop)), scatter)

        rich = streams.gaussian(STREAMS["outgoing"], self.elements, users).swapaxes(1, 2)
        g, direct = to_users("outgoing", surface, elements, rich), None
        if self.direct_link:
            direct = to_users("direct", station, antennas, streams.gaussian(STREAMS["direct"], users, self.antennas))
            direct = direct * 10 ** (-self._numbers("direct_blockage_db") / 20)
        side = self._sides(position)
        min_rate = self._numbers("min_rate")[self._per_user("min_rate")]
        weights = None if self.weights is None else self._numbers("weights")
        powers = self._numbers("p_max_dbm"), self._numbers("noise_dbm")
        return Channels(F, g, cluster, side, *powers, min_rate, direct, weights)

    def positions(self, draws: int, seed: int = 0, first: int = 0) -> Tensor:
        """[B, K, 3]: where the users of the same draws stand, in metres."""
        position = self._positions(self._streams(draws, seed, first))
        return position if isinstance(position, Tensor) else torch.from_numpy(position)

    def side_conflicts(self) -> list[str]:
        """A warning for each cluster that stands wholly on one side of the surface and is labelled with the other."""
        labels, cluster, lines = np.array(self.sides, object)[self._per_user("sides")], self._cluster(), []
        centres, plane = (as_array(self._numbers(name))[..., 1] for name in ("cluster_centres", "surface_position"))
        reach = as_array(self._numbers("cluster_radius") + self._numbers("cluster_spread"))
        for index, depth in enumerate(self._depth(centres)):
            true_side = int(depth < 0)
            if depth != 0 and abs(depth) >= reach and 1 - true_side in labels[cluster == index]:
                place = "behind the surface" if true_side else "on the base station's side of the surface"
                label = "reflected to" if true_side else "transmitted to"
                lines.append(
                    f"sides: cluster {index + 1} (at y = {centres[index]:g} m) stands wholly {place} "
                    f"(surface_position.y = {plane:g} m), but is labelled as {label}, so its rates do not follow the "
                    f"geometry; set 'sides: {AUTO}'"
                )
        return lines

    def _depth(self, y: np.ndarray) -> np.ndarray:
        """The distance from the surface's plane y = y_s, positive on the base station's side; 0 if that has none."""
        station, plane = (as_array(self._numbers(name))[1] for name in ("base_station", "surface_position"))
        return (y - plane) * np.sign(station - plane)

    def _sides(self, position: Numbers) -> np.ndarray:
        """Positions [B, K, 3] → sides [K], or [B, K] if any follows the geometry."""
        labels = np.array(self.sides, object)[self._per_user("sides")]
        if AUTO not in self.sides:
            return labels.astype(int)
        if (station := as_array(self._numbers("base_station"))[1]) == as_array(self._numbers("surface_position"))[1]:
            raise InputError(
                f"sides: '{AUTO}' needs the base station on one side of the surface's plane, but base_station.y and "
                f"surface_position.y are both {station:g}; move one of them, or give each side as 'r' or 't'"
            )
        return np.where(labels == AUTO, self._depth(as_array(position)[..., 1]) <= 0, labels).astype(int)

    def _streams(self, draws: int, seed: int, first: int) -> RandomStreams:
        check_whole(draws=draws, seed=seed, first=first)
        check_sizes(draws, self.elements, self.antennas, len(self._cluster()))
        return RandomStreams(seed, range(first, first + draws))

    def _positions(self, streams: RandomStreams) -> Numbers:
        cluster = self._cluster()
        shift = streams.disc(STREAMS["clusters"], len(self.cluster_centres), self._numbers("cluster_spread"))
        centres = (self._numbers("cluster_centres") + shift)[:, cluster]
        return centres + streams.disc(STREAMS["users"], len(cluster), self._numbers("cluster_radius"))

    def _link(self, name: str, hop: Numbers, line_of_sight: Numbers, scatter: np.ndarray) -> Numbers:
        factor = 10 ** (self._numbers(f"{name}_rician_db") / 10)
        loss = 10 ** (self._numbers("path_loss_at_1m_db") / 10) * distance(hop) ** -self._numbers(f"{name}_exponent")
        return faded(loss, factor, line_of_sight, scatter)

    def _cluster(self) -> np.ndarray:
        clusters = len(self.cluster_centres)
        return np.repeat(np.arange(clusters), np.broadcast_to(self.users_per_cluster, clusters))

    def _per_user(self, name: str) -> np.ndarray:
        """[K]: which of a key's values each user takes."""
        count, cluster, clusters = len(getattr(self, name)), self._cluster(), len(self.cluster_centres)
        if count == clusters:
            return cluster
        if count in (1, len(cluster)):
            return np.arange(len(cluster)) % count
        raise ValueError(
            f"{name}: expected 1 value, {clusters} (one for each cluster) or {len(cluster)} (one for each user), "
            f"found {count}" + ("" if name in self.model_fields_set else f" in the default; give {name} too")
        )
