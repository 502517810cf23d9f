"""The achieved objective after each round, for convergence plots. It only looks on, so the search is the same."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import replace

import numpy as np
import torch

from starnet.core.history import padded
from starnet.modelling import lagrangian
from starnet.modelling.lagrangian import Population, Round
from starnet.modelling.restoration import restored
from starnet.modelling.result import Result, judged

# By each draw's index: its objective so far, times the sign that makes greater better. NaN is infeasible.
Curves = dict[int, list[float]]
_curves: ContextVar[Curves | None] = ContextVar("curves", default=None)


@contextlib.contextmanager
def tracing(wanted: bool) -> Iterator[Curves]:
    curves: Curves = {}
    token = _curves.set(curves if wanted else None)
    try:
        yield curves
    finally:
        _curves.reset(token)


def optimise(population: Population, settings: Round) -> Population:
    """One round. While tracing, its leading start is then made feasible and scored, as a winner would be."""
    after = lagrangian.optimise(population, settings)
    if (curves := _curves.get()) is not None:
        for draw, value in _achieved(population, population.position[:, :1]).items():
            curves.setdefault(draw, [value])
        for draw, value in _achieved(after, restored(after.best(1))).items():
            curves[draw].append(np.fmax(value, curves[draw][-1]))
    return after


def with_history(result: Result, curves: Curves) -> Result:
    sign = 1 if result.maximised else -1
    rows = [[*curves.get(draw, ()), sign * last] for draw, last in enumerate(result.achieved.tolist())]
    return replace(result, history=sign * padded(rows).to(result.objective.device))


def _achieved(population: Population, position: torch.Tensor) -> dict[int, float]:
    """A draw that is in two races takes the better."""
    instance, best = population.instance, dict[int, float]()
    found = judged(instance, {name: value[:, 0] for name, value in instance.variables(position).items()})
    for draw, value in zip(instance.index.tolist(), (instance.sign * found.achieved).tolist(), strict=True):
        best[draw] = np.fmax(value, best.get(draw, math.nan))
    return best
