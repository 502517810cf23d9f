"""A cell is one scheme at one point: the unit that is solved, stored and averaged."""

import functools
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from starnet.api import checked_surface, make_start, pick_device
from starnet.errors import InputError
from starnet.experiments.config import Experiment, Scheme
from starnet.files.channels import ReadOptions, load_channels
from starnet.files.safe import digest
from starnet.learn.checkpoint import SHIPPED
from starnet.memory import chunk_size
from starnet.system.channels import Channels
from starnet.system.problem import Problem
from starnet.system.scenario import Scenario
from starnet.system.solution import cluster_sides

DEFAULT_DRAWS = 32
NOT_IDENTITY = {"label", "draws", "element_factor", "checkpoint", "batch_size"}


@dataclass(frozen=True, eq=False)
class Cell:
    """source: a scenario, or the draws of a file.

    identity: the settings that its numbers depend on. Defaults are left out, so that a release that adds a setting
    still finds the results of earlier ones.
    """

    point: dict[str, Any]
    scheme: Scheme
    source: Scenario | Channels
    channel_error: float
    seed: int
    draws: int
    threads: int
    identity: dict[str, Any]

    @functools.cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()[:24]

    def channels(self, first: int, last: int) -> Channels:
        if isinstance(self.source, Scenario):
            return self.source.draw(last - first, self.seed, first)
        return self.source[torch.arange(first, last)]


def plan_cells(experiment: Experiment, threads: int, draws: int | None, tell: Callable[[str], None]) -> list[Cell]:
    """The experiment's cells, each checked so that no mistake waits for the middle of a run."""
    try:
        return _plan(experiment, threads, draws, tell)
    except InputError as error:
        raise InputError(f"experiment '{experiment.name}': {error}") from None


def _plan(experiment: Experiment, threads: int, draws: int | None, tell: Callable[[str], None]) -> list[Cell]:
    stored = content = None
    if experiment.channels:
        # A varied value need not be in the file.
        varied = {key: values[0] for key, values in experiment.vary.items() if key != "channel_error"}
        stored = load_channels(experiment.channels, tell=tell, **(experiment.read.model_dump() | varied))
        content = digest(Path(experiment.channels))
    weights = {scheme.name: _checked_weights(scheme) for scheme in experiment.schemes}
    cells = []
    for raw in experiment.points():
        changes = {key: value for key, value in raw.items() if key != "channel_error"}
        error = (
            experiment.replace(channel_error=raw["channel_error"]).channel_error
            if "channel_error" in raw
            else experiment.channel_error
        )
        typed = experiment.scenario.replace(**changes) if stored is None else ReadOptions(**changes)
        point: dict[str, Any] = {key: error if key == "channel_error" else _plain(getattr(typed, key)) for key in raw}
        for scheme in experiment.schemes:
            count = scheme.draws or draws or experiment.draws or (DEFAULT_DRAWS if stored is None else len(stored))
            source: Scenario | Channels
            if isinstance(typed, Scenario):
                source = typed.replace(elements=typed.elements * scheme.element_factor)
                origin = source.model_dump(exclude_defaults=True)
            else:
                assert stored is not None
                if count > len(stored):
                    raise InputError(
                        f"draws: expected at most the {len(stored)} in {experiment.channels}, found {count}"
                    )
                source = replace(stored, **{key: point[key] for key in changes})
                origin = {"sha256": content, **experiment.read.model_dump(exclude_defaults=True)}
                origin |= {key: point[key] for key in changes}
            identity = {
                "channels": origin,
                "channel_error": error,
                "seed": experiment.seed or 0,
                "threads": threads,
                "weights": weights[scheme.name],
                "scheme": scheme.model_dump(exclude=NOT_IDENTITY, exclude_defaults=True),
            }
            cells.append(Cell(point, scheme, source, error, experiment.seed or 0, count, threads, identity))
            _check_cell(cells[-1])
    return cells


def _plain(value: Any) -> Any:
    return value[0] if isinstance(value, tuple) and len(value) == 1 else value


def _checked_weights(scheme: Scheme) -> str | None:
    checked_surface(scheme)
    make_start(scheme, torch.device("cpu"))
    return digest(Path(scheme.checkpoint or SHIPPED)) if scheme.chosen_start == "learned" else None


def _check_cell(cell: Cell) -> None:
    scheme = cell.scheme
    # A scenario's draws all have the same clusters and sides; a file's may each have their own.
    problem = Problem.from_channels(cell.channels(0, 1 if isinstance(cell.source, Scenario) else cell.draws))
    if cell.channel_error and (scheme.trace or scheme.access != "noma"):
        raise InputError(f"the scheme '{scheme.name}' cannot be scored under a channel_error")
    if scheme.surface == "ts":
        cluster_sides(problem)
    # A cluster's workers may have a GPU that this machine lacks.
    if not scheme.device.startswith("cuda"):
        chunk_size(problem, scheme, pick_device(scheme.device))
