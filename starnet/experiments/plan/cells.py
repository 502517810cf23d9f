"""A cell is one scheme at one point: the unit that is solved, stored and averaged."""

import functools
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from starnet.core.device import pick_device
from starnet.core.plugins import from_plugin
from starnet.core.registry import is_built_in
from starnet.errors import InputError
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.grid import changed, value_of
from starnet.experiments.plan.scheme import OF_THE_COMPARISON, Scheme
from starnet.experiments.studies.downlink import Job, forfeit
from starnet.files.channels import ReadOptions, load_channels
from starnet.files.safe import digest, require_file
from starnet.run.chunks import chunk_size
from starnet.run.fingerprint import fingerprint
from starnet.run.task import make_task
from starnet.solvers.method import Task
from starnet.system.channels import Channels
from starnet.system.channels.scenario import AUTO, Scenario
from starnet.system.options import PARTS
from starnet.system.results.solution import Solution

DEFAULT_DRAWS = 32
# What these change is in the channels or in a file's digest, or is only the speed.
NOT_IDENTITY = OF_THE_COMPARISON | {"checkpoint", "batch_size"}
# The digest of release 0.1.0's network stands for any shipped one, so that a release keeps users' stored results.
SHIPPED_WEIGHTS = "2ad966134be16e6d1f4223217815fd6555d93e07df397218faa3d03ca4816c54"


@dataclass(frozen=True)
class Quantity:
    """A quantity as a report names it. Schemes with equal goals can be compared.

    code: the fingerprint of a user's objective
    forfeit: what an infeasible draw counts as, in words
    """

    label: str
    unit: str = ""
    maximise: bool = True
    code: str = ""
    forfeit: str = field(default="0", compare=False)

    @property
    def in_decibels(self) -> bool:
        return self.unit.startswith("dB")

    @property
    def title(self) -> str:
        return self.with_unit(self.label)

    def with_unit(self, text: str, difference: bool = False) -> str:
        unit = "dB" if difference and self.in_decibels else self.unit
        return f"{text} ({unit})" if unit else text


@dataclass(frozen=True, eq=False)
class Cell:
    """source: a scenario, or the draws of a file.

    own_parts: the user's method, start, surface or objective, by the option's name
    forfeit: the worst that a lost draw counts as, by this cell's own budget
    designs: those of a `solution` file, for every draw
    identity: the settings that its numbers depend on. Defaults are left out, so that a release that adds a setting
    still finds the results of earlier ones.
    """

    point: dict[str, Any]
    scheme: Scheme
    quantity: Quantity
    source: Scenario | Channels
    channel_error: float
    seed: int
    draws: int
    threads: int
    own_parts: dict[str, Any]
    identity: dict[str, Any]
    forfeit: float
    designs: Solution | None = None

    @functools.cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()[:24]

    def channels(self, first: int, last: int) -> Channels:
        if isinstance(self.source, Scenario):
            return self.source.draw(last - first, self.seed, first, warn=False)
        return self.source[torch.arange(first, last)]

    def job(self, first: int, last: int) -> Job:
        designs = None if self.designs is None else self.designs[first:last]
        setting = (self.channel_error, self.seed, first, self.threads)
        return Job(self.channels(first, last), self.scheme, *setting, self.own_parts, designs)


def plan_cells(experiment: Experiment, threads: int, draws: int | None, tell: Callable[[str], None]) -> list[Cell]:
    """The experiment's cells, each checked so that no mistake waits for the middle of a run."""
    told: set[str] = set()

    def tell_once(line: str) -> None:
        if line not in told:
            told.add(line)
            tell(line)

    try:
        lines = [_plan(experiment, scheme, threads, draws, tell_once) for scheme in experiment.schemes]
    except InputError as error:
        raise InputError(f"experiment '{experiment.name}': {error}") from None
    return [cell for at_point in zip(*lines, strict=True) for cell in at_point]


def side_conflicts(cells: list[Cell]) -> list[str]:
    scenarios = (cell.source for cell in cells if isinstance(cell.source, Scenario))
    return list(dict.fromkeys(line for scenario in scenarios for line in scenario.side_conflicts()))


def _plan(
    experiment: Experiment, scheme: Scheme, threads: int, draws: int | None, tell: Callable[[str], None]
) -> list[Cell]:
    """One scheme's cell at every point."""
    task, seed = make_task(scheme.options), experiment.seed or 0
    own_parts = _own_parts(scheme, task)
    learned = task.start.name == "learned"
    recipe = {
        "seed": seed,
        "threads": threads,
        "weights": (digest(Path(scheme.checkpoint)) if scheme.checkpoint else SHIPPED_WEIGHTS) if learned else None,
        "scheme": {key: value for key, value in scheme.given().items() if key not in NOT_IDENTITY},
    }
    code = {name: fingerprint(part) for name, part in own_parts.items()}
    recipe |= {"code": code} if code else {}
    source_at = _from_file(experiment, scheme, tell) if experiment.channels else _from_scenario(experiment, scheme)
    cells = []
    for raw in experiment.points():
        changes = dict(raw)
        error = _checked_error(changes.pop("channel_error", experiment.channel_error))
        typed, source, origin = source_at(changes)
        point = {key: error if key == "channel_error" else value_of(typed, key) for key in raw}
        count = scheme.draws or draws or experiment.draws or (len(source) if experiment.channels else DEFAULT_DRAWS)
        if isinstance(source, Channels) and count > len(source):
            raise InputError(f"draws: expected at most the {len(source)} of the channels, found {count}")
        if error and scheme.trace:
            raise InputError(f"the scheme '{scheme.name}' cannot be scored under a channel_error")
        # A file's draws may each have their own clusters and sides; a scenario's differ only under `sides: auto`.
        if isinstance(source, Scenario):
            sample = source.draw(min(count, DEFAULT_DRAWS) if AUTO in source.sides else 1, seed, warn=False)
        else:
            sample = source[:count]
        _check(scheme, task, sample, bool(own_parts))
        lost, sign = forfeit(task, sample), task.objective.sign
        quantity, worst = _quantity(task, sample, lost, code.get("objective", "")), sign * float((sign * lost).min())
        identity = {"channels": origin, "channel_error": error} | recipe
        cells.append(Cell(point, scheme, quantity, source, error, seed, count, threads, own_parts, identity, worst))
    return cells


# From the varied keys to (those keys as understood, the channels' source, its part of the identity).
SourceAt = Callable[[dict[str, Any]], tuple[Any, Any, dict[str, Any]]]


def _from_scenario(experiment: Experiment, scheme: Scheme) -> SourceAt:
    def source_at(changes: dict[str, Any]) -> tuple[Scenario, Scenario, dict[str, Any]]:
        typed = changed(experiment.scenario, changes)
        source = changed(typed, scheme.scenario)
        source = source.replace(elements=source.elements * scheme.element_factor)
        return typed, source, source.model_dump(exclude_defaults=True)

    return source_at


def _from_file(experiment: Experiment, scheme: Scheme, tell: Callable[[str], None]) -> SourceAt:
    if isinstance(stored := experiment.channels, Channels):
        content = [fingerprint(stored)]
        stored = stored.map(lambda value: value.detach().cpu())
    else:
        content = _digests([Path(name) for name in stored])
        # A varied value need not be in the file.
        varied = {key: values[0] for key, values in experiment.vary.items() if key != "channel_error"}
        varied |= scheme.scenario
        in_watts = {key.replace("_dbm", "_watts") for key in varied}
        options = experiment.read.model_dump(exclude_defaults=True, exclude=in_watts) | varied
        stored = load_channels(*stored, tell=tell, access=scheme.access, surface=scheme.surface, **options)

    def source_at(changes: dict[str, Any]) -> tuple[ReadOptions, Channels, dict[str, Any]]:
        settled = ReadOptions(**changes | scheme.scenario)
        values = {key: getattr(settled, key) for key in changes | scheme.scenario}
        origin = {"sha256": ", ".join(content), **experiment.read.model_dump(exclude_defaults=True), **values}
        return ReadOptions(**changes), replace(stored, **values), origin

    return source_at


def _digests(paths: list[Path]) -> list[str]:
    """Among several files, a bare array is known by its file's stem."""
    for path in paths:
        require_file(path)
    return [digest(paths[0])] if len(paths) == 1 else [f"{path.stem} {digest(path)}" for path in paths]


def _checked_error(value: Any) -> float:
    return Experiment(name="any", schemes=(Scheme(),), channel_error=value).channel_error


def _own_parts(scheme: Scheme, task: Task) -> dict[str, Any]:
    parts = {}
    for name in PARTS:
        given, kind = getattr(scheme, name), type(getattr(task, name))
        if given is not None and not isinstance(given, str):
            parts[name] = given
        elif given and "." in given and given != getattr(kind, "name", None):
            parts[name] = from_plugin(given)
        elif not is_built_in(kind):
            parts[name] = kind
    return parts


def _check(scheme: Scheme, task: Task, sample: Channels, has_users_code: bool) -> None:
    try:
        problem = task.check(sample)
        if scheme.trace and task.surface.fixed(problem, scheme.seed) is not None:
            raise InputError(f"trace follows the design of a surface, and '{task.surface.name}' leaves none to make")
        # A cluster's workers may have a GPU that this machine lacks.
        if not scheme.device.startswith("cuda") and not scheme.solution:
            chunk_size(problem, task, pick_device(scheme.device))
    except (Exception, SystemExit) as error:
        # A crash of the user's code will recur in its draws, and cost only those.
        if isinstance(error, InputError) or not has_users_code:
            raise


def _quantity(task: Task, sample: Channels, value: torch.Tensor, code: str) -> Quantity:
    """`value` [B] is what a lost draw counts as."""
    objective = task.objective
    if torch.allclose(value, sample.p_max_dbm) and objective.unit == "dBm":
        words = "the whole power budget (the largest, where they differ)"
    else:
        words = "spending the whole budget and delivering nothing" if value.isfinite().all() else f"{value[0]:g}"
    return Quantity(objective.label, objective.unit, objective.maximise, code, words if value.any() else "0")
