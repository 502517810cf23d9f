"""The cells of the schemes that solve a user's model. The model runs once for each, so that no mistake waits."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import starnet.modelling as sm
from starnet.core.plugins import from_plugin
from starnet.core.registry import describe
from starnet.errors import InputError, suggestion
from starnet.experiments.plan.cells import Cell, at_point, count_draws
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.options import OPTION_KEYS, options_at, varied_scheme
from starnet.experiments.plan.scheme import Scheme
from starnet.experiments.plan.study import Quantity
from starnet.experiments.studies.model import ModelStudy, metric_columns
from starnet.experiments.studies.model_data import ModelDraws, ModelSource, identity_of, model_sources
from starnet.learn.checkpoint import load_network, wrapped
from starnet.modelling.binding import bind
from starnet.modelling.checks import check_gradients
from starnet.modelling.instance import Model
from starnet.run.fingerprint import fingerprint

MAX_COLUMNS = 1024
# The tables' own columns, and what the store keeps beside the metrics.
TABLE_COLUMNS = {"experiment", "scheme", "draw", "draws", "objective", "unit", "feasible", "status", "seconds"}
TABLE_COLUMNS |= {"broken", "error", "difference", "quantity", "better", "failed", "iteration_limit"}
STORE_NAMES = {
    "release",
    "retry",
    "history",
    "achieved",
    "transmitted",
    "user_rates",
    "chunk_format",
    "file",
    "allow_pickle",
}
LOST_AS = {
    True: "0, or as the lowest objective at its point if that is negative",
    False: "the highest objective of a feasible design at its point, or as its own objective if that is higher",
}


def model_cells(experiment: Experiment, threads: int, tell: Callable[[str], None]) -> list[Cell]:
    """The cells of all the schemes that have a model. A value that none of them uses is taken for a typing mistake."""
    schemes = [scheme for scheme in experiment.schemes if scheme.model is not None]
    planned = [each for scheme in schemes for each in _scheme_cells(experiment, scheme, threads, tell)]
    given = {key for _, source, _ in planned for key in source.constants}
    read = {key for _, _, trial in planned for key in trial.read}
    if len(schemes) < len(experiment.schemes):
        given -= experiment.vary.keys() & OPTION_KEYS
    known = [*dict.fromkeys(key for _, source, _ in planned for key in source.keys), *sorted(read)]
    unused = [
        f"no model reads '{key}', and the data do not depend on it; {suggestion(key, known)}"
        for key in sorted(given - read)
    ]
    # A user's method or start may read it, and there is no telling before it runs.
    if unused and all(scheme.own_method is None and scheme.start is None for scheme in schemes):
        raise InputError(unused[0])
    return [replace(cell, warnings=(*cell.warnings, *unused)) for cell, _, _ in planned]


def _scheme_cells(
    experiment: Experiment, base: Scheme, threads: int, tell: Callable[[str], None]
) -> Iterator[tuple[Cell, ModelSource, "_Trial"]]:
    named = {"model": base.model, "method": base.own_method, "start": base.start}
    if base.checkpoint:
        named["method" if base.own_method else "start"] = wrapped(load_network(base.checkpoint), for_model=True)
    functions = {key: _function(key, given) for key, given in named.items() if given is not None}
    settings = {
        "seed": experiment.seed or 0,
        "threads": threads,
        "fixed": identity_of(base.fixed),
        "code": {key: fingerprint(function) for key, function in functions.items()},
    }
    source_at, model, stated = model_sources(experiment, base, tell), functions["model"], experiment.infeasible_value
    for point in experiment.points():
        scheme = varied_scheme(base, options := options_at(point, base))
        source = source_at({key: value for key, value in point.items() if key not in options})
        solver = {key: value for key, value in scheme.given().items() if key in ("effort", "seed", "device", "trace")}
        draws, sample = count_draws(experiment, scheme, source.available), source.draw(0, 1)
        try:
            trial = try_out(model, sample, scheme)
            _check_columns(trial.columns, point)
        except InputError as error:
            raise InputError(f"the scheme '{scheme.name}'{at_point(source.point)}: {error}") from error.__cause__
        lost_as = LOST_AS[trial.maximised] if stated is None else f"{stated:g}"
        cell = Cell(
            point={key: (source.point | options)[key] for key in point},
            scheme=scheme,
            source=source,
            study=ModelStudy(scheme, model, functions.get("method"), functions.get("start"), trial.columns),
            draws=draws,
            identity={"data": source.identity, "constants": identity_of(source.constants), "scheme": solver} | settings,
            quantity=Quantity(experiment.quantity, experiment.unit, trial.maximised, lost_as=lost_as),
            metrics={name: Quantity(name) for name in trial.columns},
            infeasible_value=stated,
            designed_by_user="method" in functions,
            warnings=source.warnings,
        )
        for key in point.keys() & {*["user", "rate"] * bool(cell.rate_metrics), *["iteration"] * bool(scheme.trace)}:
            raise InputError(f"vary: the tables have a column '{key}' of their own; give this key another name")
        yield cell, source, trial


def _function(key: str, given: Any) -> Any:
    function = from_plugin(given.strip()) if isinstance(given, str) and "." in given else given
    if not callable(function):
        raise InputError(
            f"{key}: expected a function of your own, as FILE.NAME with --plugin FILE.py, found {given!r:.60}"
            + ("; leave it out for starnet's solver" if key != "model" else "")
        )
    arguments = ["d", "variable"] if key == "model" else ["data"]
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError as error:
        raise InputError(f"{key}: expected {describe(given)} to take ({', '.join(arguments)}): {error}") from None
    return function


@dataclass(frozen=True)
class _Trial:
    """What one run of a model shows: its direction, its metrics' columns, and the names of the data that it reads."""

    maximised: bool
    columns: tuple[str, ...]
    read: set[str]


class _Watched:
    """One draw's data, which notes the names that are asked of it."""

    def __init__(self, draw: Any, names: set[str]) -> None:
        self.__draw, self.__names = draw, names

    def __getattr__(self, name: str) -> Any:
        self.__names.add(name)
        return getattr(self.__draw, name)

    __getitem__ = __getattr__

    def __contains__(self, name: str) -> bool:
        self.__names.add(name)
        return name in self.__draw


def try_out(model: Model, sample: ModelDraws, scheme: Scheme) -> _Trial:
    instance, read = bind(model, sample.arrays, sample.constants, scheme.fixed, scheme.seed), set[str]()
    if instance.free and scheme.own_method is None:
        check_gradients(instance)
    fixed = dict.fromkeys(instance.free, "random") | scheme.fixed

    def watched(draw: Any, variable: Any) -> Any:
        return model(_Watched(draw, read), variable)

    result = sm.score(watched, sample.arrays, {}, constants=sample.constants, fixed=fixed)
    return _Trial(result.maximised, tuple(metric_columns(result)), read)


def _check_columns(metrics: tuple[str, ...], point: Mapping[str, Any]) -> None:
    if len(metrics) > MAX_COLUMNS:
        raise InputError(f"expected metrics with at most {MAX_COLUMNS:,} entries in all, found {len(metrics):,}")
    for key in sorted(point.keys() & TABLE_COLUMNS):
        raise InputError(f"vary: the tables have a column '{key}' of their own; give this key another name")
    intervals = {f"{name}_{end}" for name in (*metrics, "objective", "difference") for end in ("low", "high")}
    for name in sorted((TABLE_COLUMNS | STORE_NAMES | intervals | point.keys()).intersection(metrics)):
        owner = "a varied key" if name in point else "one of starnet's own columns"
        raise InputError(f"the metric '{name}' has the name of {owner}; give the metric another name")
