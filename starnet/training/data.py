"""Batches of problems, without labels. A batch is a function of its index, so a resumed run sees the same data."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from starnet.errors import InputError
from starnet.files.channels import load_channels
from starnet.files.safe import digest
from starnet.learn.network.rank_one import takes_branch
from starnet.system.channels import Channels
from starnet.system.physics.problem import Problem
from starnet.system.surfaces import Surface, make_surface
from starnet.training.config import TrainingConfig, Variety
from starnet.training.variety import BatchSampler

HELD_OUT_SHARE = 0.1
# Apart from the streams of a scenario.
CURRICULUM_STREAM = 100


@dataclass(frozen=True)
class TrainingBatch:
    problem: Problem
    surface: Surface

    def to(self, device: torch.device) -> "TrainingBatch":
        return TrainingBatch(self.problem.to(device), self.surface)


class TrainingData:
    """Fresh draws from the scenario, or the user's file cut 80/10/10 into training, validation and test draws."""

    def __init__(self, config: TrainingConfig) -> None:
        self.config = config
        self.stored: Channels | None = None
        self.content: str | None = None
        seeds = (config.seed, config.validation_seed, config.test_seed)
        if len(set(seeds)) < 3:
            raise InputError(f"seed, validation_seed, test_seed: expected three different values, found {seeds}")
        if config.channels is None:
            for line in config.scenario.side_conflicts():
                logging.getLogger(__name__).warning(line)
            for variety in (config.variety, *(stage.variety for stage in config.curriculum)):
                for name in ("elements", "antennas"):
                    for size in getattr(variety, name):
                        config.scenario.replace(**{name: size})
            self.validation, self.test = (self._held_out(seed) for seed in seeds[1:])
            return
        if config.model_fields_set & {"scenario", "variety", "curriculum"}:
            raise InputError("channels: expected either a channel file or a scenario and its variety, found both")
        channels = load_channels(config.channels, tell=print, **config.read.model_dump())
        self.content = digest(Path(config.channels))
        if len(channels) < 3:
            raise InputError(f"channels: expected at least 3 draws to train, validate and test, found {len(channels)}")
        held = min(max(int(HELD_OUT_SHARE * len(channels)), 1), config.validation_draws)
        self.stored = channels[: -2 * held]
        self.validation, self.test = [self._plain(channels[-2 * held : -held])], [self._plain(channels[-held:])]

    def batch(self, index: int) -> TrainingBatch:
        config = self.config
        if self.stored is None:
            return self._varied(self._variety(index), config.seed, index)
        chosen = np.random.default_rng([config.seed, index]).integers(len(self.stored), size=config.batch_size)
        return self._plain(self.stored[torch.from_numpy(chosen)])

    def _held_out(self, seed: int) -> list[TrainingBatch]:
        config = self.config
        if not config.varied_validation:
            return [self._plain(config.scenario.draw(config.validation_draws, seed, warn=False))]
        batches = math.ceil(config.validation_draws / config.batch_size)
        return [self._varied(config.variety, seed, index) for index in range(batches)]

    def _variety(self, index: int) -> Variety:
        config = self.config
        chosen = np.random.default_rng([config.seed, index, CURRICULUM_STREAM]).random()
        for stage in config.curriculum:
            if 0 <= chosen < stage.share and index // config.devices >= stage.from_step:
                return stage.variety
            chosen -= stage.share
        return config.variety

    def _plain(self, channels: Channels) -> TrainingBatch:
        return TrainingBatch(Problem.from_channels(channels), make_surface(self.config.surface))

    def _varied(self, variety: Variety, seed: int, index: int) -> TrainingBatch:
        config = self.config
        sampler = BatchSampler(variety, np.random.default_rng([seed, index]))
        for _ in range(100):
            surface = sampler.surface(config.surface)
            channels = sampler.draw(config.scenario, surface, config.batch_size, seed, index * config.batch_size)
            problem = Problem.from_channels(channels)
            if not config.new_branch:
                return TrainingBatch(problem, make_surface(surface))
            if 2 * len(kept := takes_branch(problem).nonzero()[:, 0]) >= len(problem):
                return TrainingBatch(problem[kept], make_surface(surface))
        raise InputError("new_branch: hardly any draw takes the branch; set variety: {rank_one: 1}")
