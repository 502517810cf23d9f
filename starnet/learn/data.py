"""Batches of problems, without labels. A batch is a function of its index, so a resumed run sees the same data."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from starnet.errors import InputError
from starnet.files.channels import load_channels
from starnet.files.safe import digest
from starnet.learn.config import TrainingConfig, Variety
from starnet.system.channels import Channels
from starnet.system.problem import Problem
from starnet.system.scenario import Scenario

HELD_OUT_SHARE = 0.1


class Draws:
    """Fresh draws from the scenario, or the user's file cut 80/10/10 into training, validation and test draws."""

    def __init__(self, config: TrainingConfig) -> None:
        self.config = config
        self.stored: Channels | None = None
        self.content: str | None = None
        seeds = (config.seed, config.validation_seed, config.test_seed)
        if len(set(seeds)) < 3:
            raise InputError(f"seed, validation_seed, test_seed: expected three different values, found {seeds}")
        if config.channels is None:
            for elements in config.variety.elements:
                config.scenario.replace(elements=elements)
            for antennas in config.variety.antennas:
                config.scenario.replace(antennas=antennas)
            self.validation, self.test = (config.scenario.draw(config.validation_draws, seed) for seed in seeds[1:])
            return
        if config.model_fields_set & {"scenario", "variety"}:
            raise InputError("channels: expected either a channel file or a scenario and its variety, found both")
        channels = load_channels(config.channels, tell=print, **config.read.model_dump())
        self.content = digest(Path(config.channels))
        if len(channels) < 3:
            raise InputError(f"channels: expected at least 3 draws to train, validate and test, found {len(channels)}")
        held = min(max(int(HELD_OUT_SHARE * len(channels)), 1), config.validation_draws)
        self.stored, self.validation, self.test = channels[: -2 * held], channels[-2 * held : -held], channels[-held:]

    def batch(self, index: int) -> Problem:
        config = self.config
        random = np.random.default_rng([config.seed, index])
        if self.stored is not None:
            chosen = torch.from_numpy(random.integers(len(self.stored), size=config.batch_size))
            return Problem.from_channels(self.stored[chosen])
        scenario = _varied(config.scenario, config.variety, random)
        channels = scenario.draw(config.batch_size, config.seed, first=index * config.batch_size)
        if config.variety.p_max_dbm is not None:
            low, high = sorted(config.variety.p_max_dbm)
            powers = random.uniform(low, high, config.batch_size)
            channels = replace(channels, p_max_dbm=powers)  # type: ignore[arg-type]
        return Problem.from_channels(channels)


def _varied(scenario: Scenario, variety: Variety, random: np.random.Generator) -> Scenario:
    changes: dict[str, object] = {
        name: int(random.choice(getattr(variety, name))) for name in ("elements", "antennas") if getattr(variety, name)
    }
    scenario = scenario.replace(**changes)
    if random.random() >= variety.random_layouts:
        return scenario
    clusters = int(random.integers(min(2, scenario.antennas), min(scenario.antennas, 4) + 1))
    sizes = random.integers(1, 5, clusters)
    centres = np.array(scenario.cluster_centres)[random.integers(len(scenario.cluster_centres), size=clusters)]
    sides = random.integers(2, size=sizes.sum() if random.random() < 0.6 else clusters)
    return scenario.replace(
        cluster_centres=(centres + random.uniform(-3, 3, (clusters, 3)) * [1, 1, 0]).tolist(),
        users_per_cluster=sizes.tolist(),
        sides=sides.tolist(),
        min_rate=random.choice([0, 0.1, 0.1, 0.2, 0.3, 0.5, 1], sizes.sum()).tolist(),
        weights=random.uniform(0.5, 1, clusters).tolist() if random.random() < 0.2 else None,
        direct_link=bool(random.random() < 0.15),
    )
