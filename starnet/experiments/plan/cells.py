"""A cell is one scheme at one point: the unit that is solved, stored and averaged."""

import functools
import hashlib
import json
import re
from dataclasses import dataclass
from typing import Any

from starnet.errors import InputError
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.scheme import Scheme
from starnet.experiments.plan.study import Measures, Quantity, Source, Study

DEFAULT_DRAWS = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class Cell:
    """point: the values of the varied keys

    identity: the settings that its numbers depend on. Defaults are left out, so that a release that adds a setting
        still finds the results of earlier ones.
    quantity: the objective
    metrics: the other measures whose means are reported with an interval, by name
    infeasible_value: the worst that a lost draw counts as by this cell's own budget, if the study knows of one
    designed_by_user: whether the designs come from a user's method or file
    warnings: what the user should know of its settings
    """

    point: dict[str, Any]
    scheme: Scheme
    source: Source
    study: Study
    draws: int
    identity: dict[str, Any]
    quantity: Quantity
    metrics: dict[str, Quantity]
    infeasible_value: float | None = None
    designed_by_user: bool = False
    warnings: tuple[str, ...] = ()

    @functools.cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()[:24]

    @property
    def name(self) -> str:
        return f"{self.scheme.name}{at_point(self.point)}"

    @property
    def rate_metrics(self) -> list[str]:
        """The columns of a model's metric `rates`, or else `rate`, which has an entry for each user."""
        named = (
            [name for name in self.metrics if re.fullmatch(rf"{stem}(\.\d+)?", name)] for stem in ("rates", "rate")
        )
        return next(filter(None, named), [])


Results = list[tuple[Cell, Measures]]


def count_draws(experiment: Experiment, scheme: Scheme, available: int | None) -> int:
    """`available` is the number of draws in a file or in memory; None where any number can be drawn."""
    count = scheme.draws or experiment.draws or available or DEFAULT_DRAWS
    if available is not None and count > available:
        holder = "channels" if experiment.channels else "data"
        raise InputError(f"draws: expected at most the {available} of the {holder}, found {count}")
    return count


def describe_point(point: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}" for key, value in point.items()
    )


def needs_user_rates(experiment: Experiment, cells: list[Cell]) -> bool:
    """Whether its figure is the distribution of the users' rates. A model has them only if it reports them."""
    lacking = [cell.scheme.name for cell in cells if cell.scheme.model is not None and not cell.rate_metrics]
    if experiment.cdf_of == "rates" and lacking:
        raise InputError(
            f"cdf_of: the model of '{lacking[0]}' reports no rates; add .reporting(rates=...), one for each user"
        )
    return experiment.figure == "cdf" and experiment.cdf_of != "objective" and not lacking


def at_point(point: dict[str, Any]) -> str:
    return f" at {describe_point(point)}" if point else ""
