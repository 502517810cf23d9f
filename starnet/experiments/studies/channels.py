"""The channels at each point of an experiment: drawn from its scenario, or taken from a file or from memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch

from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.grid import FILE_KEYS, changed, value_of
from starnet.experiments.plan.scheme import Scheme
from starnet.files.channels import ReadOptions, load_channels
from starnet.files.safe import digest, require_file
from starnet.run.fingerprint import fingerprint
from starnet.system.channels import Channels
from starnet.system.channels.scenario import Scenario
from starnet.system.results.solution import Solution


@dataclass(frozen=True, eq=False)
class ChannelDraws:
    channels: Channels
    designs: Solution | None

    @property
    def nbytes(self) -> int:
        return self.channels.F.nbytes + self.channels.g.nbytes

    def __len__(self) -> int:
        return len(self.channels)

    def __getitem__(self, draws: slice) -> Self:
        return replace(self, channels=self.channels[draws], designs=self.designs and self.designs[draws])


@dataclass(frozen=True, eq=False)
class ChannelSource:
    """point: the varied keys' values as they were understood, so that "30 dBm" is 30.0

    identity: what the channels depend on, but for the seed
    designs: those of a scheme's `solution` file, for every draw
    """

    origin: Scenario | Channels
    seed: int
    point: dict[str, Any]
    identity: dict[str, Any]
    designs: Solution | None = None

    @property
    def available(self) -> int | None:
        return len(self.origin) if isinstance(self.origin, Channels) else None

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.origin.side_conflicts()) if isinstance(self.origin, Scenario) else ()

    def draw(self, first: int, last: int) -> ChannelDraws:
        if isinstance(self.origin, Scenario):
            channels = self.origin.draw(last - first, self.seed, first, warn=False)
        else:
            channels = self.origin[torch.arange(first, last)]
        return ChannelDraws(channels, self.designs and self.designs[first:last])


SourceAt = Callable[[dict[str, Any]], ChannelSource]


def channel_sources(experiment: Experiment, scheme: Scheme, tell: Callable[[str], None]) -> SourceAt:
    """A function from the varied keys' values to the scheme's channels at that point. A file is read only once."""
    return _from_file(experiment, scheme, tell) if experiment.channels else _from_scenario(experiment, scheme)


def _from_scenario(experiment: Experiment, scheme: Scheme) -> SourceAt:
    def source_at(changes: dict[str, Any]) -> ChannelSource:
        varied = changed(experiment.scenario, changes)
        scenario = changed(varied, scheme.scenario)
        scenario = scenario.replace(elements=scenario.elements * scheme.element_factor)
        point = {key: value_of(varied, key) for key in changes}
        return ChannelSource(scenario, experiment.seed or 0, point, scenario.model_dump(exclude_defaults=True))

    return source_at


def _from_file(experiment: Experiment, scheme: Scheme, tell: Callable[[str], None]) -> SourceAt:
    if isinstance(stored := experiment.channels, Channels):
        content = fingerprint(stored)
        stored = stored.map(lambda value: value.detach().cpu())
    else:
        content = digest_of_files(stored)
        # A varied value need not be in the file.
        varied = {key: values[0] for key, values in experiment.vary.items() if key in FILE_KEYS} | scheme.scenario
        in_watts = {key.replace("_dbm", "_watts") for key in varied}
        options = experiment.read.model_dump(exclude_defaults=True, exclude=in_watts) | varied
        stored = load_channels(*stored, tell=tell, access=scheme.access, surface=scheme.surface, **options)

    def source_at(changes: dict[str, Any]) -> ChannelSource:
        varied, settled = ReadOptions(**changes), ReadOptions(**changes | scheme.scenario)
        values = {key: getattr(settled, key) for key in changes | scheme.scenario}
        identity = {"sha256": content, **experiment.read.model_dump(exclude_defaults=True), **values}
        point = {key: value_of(varied, key) for key in changes}
        return ChannelSource(replace(stored, **values), experiment.seed or 0, point, identity)

    return source_at


def digest_of_files(names: tuple[str, ...]) -> str:
    """Among several files, a bare array is known by its file's stem, so the stems count too."""
    paths = [Path(name) for name in names]
    for path in paths:
        require_file(path)
    return digest(paths[0]) if len(paths) == 1 else ", ".join(f"{path.stem} {digest(path)}" for path in paths)
