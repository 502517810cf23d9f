"""The cells of a scheme of the built-in downlink, each checked so that no mistake waits for the middle of a run."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

from starnet.core.plugins import from_plugin
from starnet.core.registry import is_built_in
from starnet.errors import InputError
from starnet.experiments.plan.cells import DEFAULT_DRAWS, Cell, count_draws
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.options import options_at, varied_scheme
from starnet.experiments.plan.scheme import OF_THE_COMPARISON, Scheme
from starnet.experiments.plan.study import Quantity
from starnet.experiments.studies.channels import ChannelSource, channel_sources
from starnet.experiments.studies.downlink import DownlinkStudy, infeasible_value
from starnet.files.safe import digest
from starnet.run.chunks import chunk_size
from starnet.run.device import device_for
from starnet.run.fingerprint import fingerprint
from starnet.run.task import make_task
from starnet.solvers.method import Task
from starnet.system.channels import Channels
from starnet.system.channels.scenario import AUTO
from starnet.system.options import PARTS, SolveOptions

# What these change is in the channels or in a file's digest, or is only the speed.
NOT_IDENTITY = OF_THE_COMPARISON | {"checkpoint", "batch_size"}
# The digest of release 0.1.0's network stands for any shipped one, so that a release keeps users' stored results.
SHIPPED_WEIGHTS = "2ad966134be16e6d1f4223217815fd6555d93e07df397218faa3d03ca4816c54"
METRICS = {"sum_rate": Quantity("Sum rate", "bit/s/Hz")}


def downlink_cells(experiment: Experiment, given: Scheme, threads: int, tell: Callable[[str], None]) -> Iterator[Cell]:
    """The scheme's cell at every point. Users' stores are filed under these identities, so none may change."""
    seed, source_at = experiment.seed or 0, channel_sources(experiment, given, tell)
    points = [(point, options_at(point, given)) for point in experiment.points()]
    # A user's code is digested before any of it has run, and only once for each set of options.
    distinct = {repr(options): options for _, options in points}
    solvers = {key: _solver(varied_scheme(given, options), seed, threads) for key, options in distinct.items()}
    for point, options in points:
        scheme, task, own_parts, settings = solvers[repr(options)]
        error = _checked_error(point.get("channel_error", experiment.channel_error))
        if error and scheme.trace:
            raise InputError(f"the scheme '{scheme.name}' has a trace, which cannot be scored under a channel_error")
        source = source_at({key: value for key, value in point.items() if key not in ("channel_error", *options)})
        draws = count_draws(experiment, scheme, source.available)
        sample = _sample(source, draws)
        _check(scheme, task, sample, bool(own_parts))
        lost, sign = infeasible_value(task, sample), task.objective.sign
        understood = source.point | SolveOptions(**options).described() | {"channel_error": error}
        yield Cell(
            point={key: understood[key] for key in point},
            scheme=scheme,
            source=source,
            study=DownlinkStudy(scheme, error, seed, own_parts),
            draws=draws,
            identity={"channels": source.identity, "channel_error": error} | settings,
            quantity=_quantity(task, sample, lost, settings.get("code", {}).get("objective", "")),
            metrics=METRICS,
            infeasible_value=sign * float((sign * lost).min()),
            designed_by_user="method" in own_parts or bool(scheme.solution),
            warnings=source.warnings,
        )


def _solver(scheme: Scheme, seed: int, threads: int) -> tuple[Scheme, Task, dict[str, Any], dict[str, Any]]:
    """With the scheme: its task, the user's own parts, and all of its identity but the channels."""
    try:
        task = make_task(scheme.options)
    except InputError as error:
        raise InputError(f"the scheme '{scheme.name}': {error}") from error.__cause__
    own_parts = _own_parts(scheme, task)
    code = {name: fingerprint(part) for name, part in own_parts.items()}
    weights = digest(Path(scheme.checkpoint)) if scheme.checkpoint else SHIPPED_WEIGHTS
    settings = {
        "seed": seed,
        "threads": threads,
        "weights": weights if task.start.name == "learned" else None,
        "scheme": {key: value for key, value in scheme.given().items() if key not in NOT_IDENTITY},
    }
    return scheme, task, own_parts, settings | ({"code": code} if code else {})


def _sample(source: ChannelSource, draws: int) -> Channels:
    """A file's draws may each have their own clusters and sides; a scenario's differ only under `sides: auto`."""
    if isinstance(source.origin, Channels):
        return source.origin[:draws]
    return source.draw(0, min(draws, DEFAULT_DRAWS) if AUTO in source.origin.sides else 1).channels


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
        if scheme.paper_trace and task.surface.fixed(problem, scheme.seed) is not None:
            raise InputError(f"trace follows the design of a surface, and '{task.surface.name}' leaves none to make")
        # A cluster's workers may have a GPU that this machine lacks.
        if not scheme.device.startswith("cuda") and not scheme.solution:
            chunk_size(problem, task, device_for(problem, task))
    except (Exception, SystemExit) as error:
        # A crash of the user's code will recur in its draws, and cost only those.
        if isinstance(error, InputError) or not has_users_code:
            raise


def _quantity(task: Task, sample: Channels, lost: torch.Tensor, code: str) -> Quantity:
    """`lost` [B] is what a lost draw counts as."""
    objective = task.objective
    if torch.allclose(lost, sample.p_max_dbm) and objective.unit == "dBm":
        words = "the whole power budget (the largest, where they differ)"
    else:
        words = "spending the whole budget and delivering nothing" if lost.isfinite().all() else f"{lost[0]:g}"
    return Quantity(objective.label, objective.unit, objective.maximise, code, words if lost.any() else "0")
