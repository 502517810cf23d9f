"""Batches of problems, without labels. A batch is a function of its index, so a resumed run sees the same data."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from starnet.errors import InputError
from starnet.files.channels import load_channels
from starnet.files.safe import digest
from starnet.learn.network.rank_one import takes_branch
from starnet.system.channels import Channels
from starnet.system.formulation import Formulation
from starnet.system.physics.problem import Problem
from starnet.system.surfaces import Surface
from starnet.system.surfaces.fixed import folded
from starnet.training.config import TrainingConfig, Variety
from starnet.training.subject import held_out_count
from starnet.training.variety import BatchSampler

# A varied batch is drawn again, up to so often, if the formulation or a new branch cannot take it.
ATTEMPTS = 100
# Apart from the streams of a scenario.
CURRICULUM_STREAM = 100


@dataclass(frozen=True)
class TrainingBatch:
    """whole, surface: as a method meets them, with the coefficients that no method may choose in the direct link."""

    channels: Channels
    formulation: Formulation
    whole: Problem
    surface: Surface

    @classmethod
    def of(cls, channels: Channels, formulation: Formulation) -> Self:
        problem = formulation.check(channels)
        if (theta := formulation.surface.fixed(problem, 0)) is None:
            return cls(channels, formulation, problem, formulation.surface)
        return cls(channels, formulation, folded(problem, theta), Surface())

    @property
    def problem(self) -> Problem:
        """What the network solves: under TDMA, each user alone."""
        return self.formulation.access.pieces(self.whole)

    def to(self, device: torch.device) -> Self:
        return replace(self, whole=self.whole.to(device))


class TrainingData:
    """Fresh draws from the scenario, or the user's file cut 80/10/10 into training, validation and test draws."""

    def __init__(self, config: TrainingConfig) -> None:
        self.config = config
        self.stored: Channels | None = None
        self.content: str | None = None
        if config.channels is None:
            for line in config.scenario.side_conflicts():
                logging.getLogger(__name__).warning(line)
            for variety in (config.variety, *(stage.variety for stage in config.curriculum)):
                for name in ("elements", "antennas"):
                    for size in getattr(variety, name):
                        config.scenario.replace(**{name: size})
            self.validation, self.test = (self._held_out(seed) for seed in (config.validation_seed, config.test_seed))
            return
        if config.model_fields_set & {"scenario", "variety", "curriculum"}:
            raise InputError("channels: expected either a channel file or a scenario and its variety, found both")
        channels = load_channels(config.channels, tell=print, **config.read.model_dump())
        self.content = digest(Path(config.channels))
        held = held_out_count(len(channels), config)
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

    def _plain(self, channels: Channels, **changes: Any) -> TrainingBatch:
        batch = TrainingBatch.of(channels, self.config.formulation(**changes))
        if not self.config.new_branch:
            return batch
        kept = takes_branch(batch.problem).view(len(channels), -1).all(1).nonzero()[:, 0]
        if 2 * len(kept) < len(channels):
            raise InputError("new_branch: expected most draws to have a link of nearly rank one, found fewer than half")
        return replace(batch, channels=channels[kept], whole=batch.whole[kept])

    def _varied(self, variety: Variety, seed: int, index: int) -> TrainingBatch:
        config = self.config
        sampler = BatchSampler(variety, np.random.default_rng([seed, index]))
        for _ in range(ATTEMPTS):
            surface = sampler.surface(config.surface)
            channels = sampler.draw(config.scenario, surface, config.batch_size, seed, index * config.batch_size)
            try:
                return self._plain(channels, surface=surface)
            except InputError as error:
                refusal = error
        raise refusal
