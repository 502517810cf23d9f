"""From options to the five parts that they name. Importing a built-in part here registers it."""

import functools
from typing import Any

from torch import nn

from starnet.core.registry import describe, field_names, is_built_in
from starnet.errors import InputError
from starnet.learn.network import Network
from starnet.learn.own import warn_of_other_use
from starnet.learn.serving import LearnedStart, purpose_of
from starnet.solvers.fast.method import Fast  # noqa: F401
from starnet.solvers.method import METHODS, FunctionMethod, Method, Task
from starnet.solvers.paper.method import Paper  # noqa: F401
from starnet.solvers.starts import STARTS, GivenStart, Start
from starnet.system.access import ACCESS
from starnet.system.formulation import Formulation
from starnet.system.objectives import OBJECTIVES
from starnet.system.options import SolveOptions
from starnet.system.results.solution import Solution
from starnet.system.surfaces import SURFACES


def make_task(options: SolveOptions) -> Task:
    """Refuses options that cannot work together, whatever the channels."""
    start = (
        getattr(METHODS.get(describe(options.method)), "default_start", None)
        if options.start is None
        else options.start
    )
    parts = [(each, getattr(options, each.kind)) for each in (METHODS, SURFACES, ACCESS, OBJECTIVES)] + [
        (STARTS, start)
    ]
    # Making a task takes a good share of one small solve. Built-in parts hold no state, so theirs can be kept.
    reusable = all(isinstance(name, str) and is_built_in(registry.get(name)) for registry, name in parts)
    return _kept_task(options) if reusable and not options.checkpoint else _new_task(options)


def _new_task(options: SolveOptions) -> Task:
    (formulation, method), values = make_parts(options), dict(options)
    formulation.refuse_idle_constants()
    start = STARTS.make(method.default_start if options.start is None else options.start, values, _as_start)
    for name in set().union(*(each.takes for each in METHODS.values())) - method.takes:
        value, default = values[name], SolveOptions.model_fields[name].default
        if value is not default and (default is None or value != default):
            owners = " or ".join(f"'{key}'" for key, each in METHODS.items() if name in each.takes)
            raise InputError(f"{name} has no effect on the method '{method.name}'; it needs the method {owners}")
    if options.checkpoint and "checkpoint" not in field_names(start):
        raise InputError("a checkpoint needs the method or start 'learned'")
    if options.differentiable and (options.rate_margin or options.rounded or not formulation.access.one_point):
        raise InputError("differentiable needs an optimum of the problem as it is: no rate_margin, rounding or TDMA")
    task = Task(formulation.surface, formulation.access, formulation.objective, options, method, start)
    method.accept(task)
    if isinstance(start, LearnedStart) and getattr(start.network, "trained_for", None):
        warn_of_other_use(start.network, purpose_of(formulation))
    return task


def make_parts(options: SolveOptions) -> tuple[Formulation, Method]:
    """The parts that decide which other options have an effect."""
    return Formulation.of(options), METHODS.make(options.method, dict(options), _as_method)


_kept_task = functools.lru_cache(maxsize=32)(_new_task)


def _as_method(given: Any) -> Method | None:
    if isinstance(given, Network):
        raise InputError("method: a network is a start; to run it alone, give method='learned', start=network")
    return FunctionMethod(given) if callable(given) else None


def _as_start(given: Any) -> Start | None:
    if isinstance(given, nn.Module):
        return LearnedStart(network=given)
    if isinstance(given, type) and issubclass(given, nn.Module):
        raise InputError(
            f"start: the class {given.__name__} has no weights; give the start 'learned' with its checkpoint"
        )
    return GivenStart(given) if callable(given) or isinstance(given, Solution | tuple | list | dict) else None
