"""Random changes to the training scenario, so that one network learns many layouts and kinds of channel."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from starnet.system.channels import Channels
from starnet.system.channels.scenario import Scenario
from starnet.training.config import Variety

# The draws of a batch share their sizes, but come from this many sites, each with its own fading and geometry.
SITES = 4


@dataclass(frozen=True)
class BatchSampler:
    """Makes one batch. A share of 0 takes no random number, so that a new key leaves other runs' batches alone."""

    variety: Variety
    random: np.random.Generator

    def surface(self, default: Any) -> Any:
        return str(self.random.choice(self.variety.surfaces)) if self.variety.surfaces else default

    def draw(self, scenario: Scenario, surface: Any, draws: int, seed: int, first: int) -> Channels:
        variety, random = self.variety, self.random
        listed = {name: getattr(variety, name) for name in ("elements", "antennas")}
        scenario = scenario.replace(**{name: int(random.choice(sizes)) for name, sizes in listed.items() if sizes})
        if random.random() < variety.random_layouts:
            scenario = scenario.replace(**self._layout(scenario))
        if tight := self._happens(variety.tight_rates):
            scenario = scenario.replace(min_rate=self._tight_rate(scenario))
        if self._happens(variety.strong_direct):
            scenario = scenario.replace(direct_link=True, direct_blockage_db=random.uniform(0, 25))
        if self._happens(variety.planar):
            rows = max(row for row in range(1, math.isqrt(scenario.elements) + 1) if scenario.elements % row == 0)
            scenario = scenario.replace(element_rows=rows)
        if surface == "reflect" and variety.surfaces:
            scenario = scenario.replace(sides="r")
        count = min(SITES, draws) if variety.random_fading or variety.random_geometry or variety.rank_one else 1
        sites = np.array_split(np.arange(first, first + draws), count)
        # Labels differ from the geometry on purpose.
        channels = Channels.concatenate(
            [self._site(scenario).draw(len(site), seed, int(site[0]), warn=False) for site in sites]
        )
        if variety.p_max_dbm is None:
            return channels
        low, high = sorted(variety.p_max_dbm)
        # Tight rates are out of reach at low power, and an infeasible draw teaches nothing.
        powers = random.uniform(low + 0.6 * (high - low) if tight else low, high, draws)
        return replace(channels, p_max_dbm=powers)  # type: ignore[arg-type]

    def _happens(self, share: float) -> bool:
        return share > 0 and self.random.random() < share

    def _layout(self, scenario: Scenario) -> dict[str, Any]:
        random, antennas = self.random, scenario.antennas
        crowded, single = self._happens(self.variety.crowded), self._happens(self.variety.single_users)
        if crowded:
            clusters = int(random.integers(antennas + 1, antennas + (6 if single else 4)))
        else:
            clusters = int(random.integers(min(2, antennas), min(antennas, 4) + 1))
        sizes = random.integers(1, 2 if single else 4 if crowded else 5, clusters)
        centres = np.array(scenario.cluster_centres)[random.integers(len(scenario.cluster_centres), size=clusters)]
        sides = random.integers(2, size=sizes.sum() if random.random() < 0.6 else clusters)
        centres = centres + random.uniform(-3, 3, (clusters, 3)) * [1, 1, 0]
        rates = random.choice([0, 0.1, 0.1, 0.2, 0.3, 0.5, 1], sizes.sum())
        if crowded or single:
            rates = np.full_like(rates, random.choice([0, 0, 0.1, 0.3] if single else [0, 0.05, 0.1, 0.1, 0.1, 0.2]))
        return {
            "cluster_centres": centres.tolist(),
            "users_per_cluster": sizes.tolist(),
            "sides": sides.tolist(),
            "min_rate": rates.tolist(),
            "weights": random.uniform(0.5, 1, clusters).tolist() if random.random() < 0.2 else None,
            "direct_link": bool(random.random() < 0.15),
        }

    def _tight_rate(self, scenario: Scenario) -> float:
        """One minimum rate for all, which adds up to 1.2 to 2.8 bit/s/Hz for each stream."""
        clusters = len(scenario.cluster_centres)
        users = np.broadcast_to(scenario.users_per_cluster, clusters).sum()
        return float(self.random.uniform(1.2, 2.8) * min(clusters, scenario.antennas - 0.5) / users)

    def _site(self, scenario: Scenario) -> Scenario:
        changes = self._fading() if self._happens(self.variety.random_fading) else {}
        changes |= self._geometry(scenario) if self._happens(self.variety.random_geometry) else {}
        changes |= self._rank_one() if self._happens(self.variety.rank_one) else {}
        return scenario.replace(**changes) if changes else scenario

    def _fading(self) -> dict[str, Any]:
        random = self.random
        common = random.uniform(-5, 27)
        changes: dict[str, Any] = {}
        for link in ("incoming", "outgoing", "direct"):
            # Pure line of sight to the surface leaves a single stream, and little to learn.
            sight = 0.02 if link == "incoming" else 0.08
            kind = random.choice(["rayleigh", "los", "rician"], p=[0.08, sight, 0.92 - sight])
            changes[f"{link}_rician_db"] = common + random.normal(0, 3) if kind == "rician" else str(kind)
        scattering = random.choice(["rich", "few paths", "correlated"], p=[0.5, 0.35, 0.15])
        if scattering == "few paths":
            changes["incoming_paths"] = int(random.integers(2, 10))
            changes["outgoing_paths"] = changes["direct_paths"] = int(random.integers(1, 7))
        elif scattering == "correlated":
            changes["element_correlation"], changes["antenna_correlation"] = random.uniform(0.2, 0.9, 2).tolist()
        return changes

    def _rank_one(self) -> dict[str, Any]:
        outgoing = "los" if self.random.random() < 0.5 else self.random.uniform(0, 30)
        return {"incoming_rician_db": self.random.uniform(16, 36), "outgoing_rician_db": outgoing}

    def _geometry(self, scenario: Scenario) -> dict[str, Any]:
        """The base station and the clusters anywhere around the surface, at about the scenario's path loss."""
        random, surface = self.random, np.array(scenario.surface_position)

        def around(places: Any, low: float, high: float) -> list[list[float]]:
            reach = np.linalg.norm(np.atleast_2d(places) - surface, axis=-1, keepdims=True)
            turn, tilt = random.uniform(0, 2 * math.pi, len(reach)), random.uniform(low, high, len(reach))
            way = np.stack([np.cos(tilt) * np.cos(turn), np.cos(tilt) * np.sin(turn), np.sin(tilt)], -1)
            return (surface + reach * random.uniform(0.6, 1.5, reach.shape) * way).tolist()

        return {
            "base_station": around(scenario.base_station, -0.2, 0.5)[0],
            "cluster_centres": around(scenario.cluster_centres, -1.2, -0.1),
            "cluster_radius": scenario.cluster_radius * random.uniform(0.3, 2),
        }
