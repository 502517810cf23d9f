"""Means with 95% intervals, and claims judged by paired comparison."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from starnet.experiments.cells import Cell
from starnet.experiments.config import Claim
from starnet.experiments.measure import Measures

Results = list[tuple[Cell, Measures]]
# "At most N" is taken to speak of this share of the draws.
MOST_DRAWS = 0.9


@dataclass(frozen=True)
class Estimate:
    mean: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


def mean_interval(values: np.ndarray) -> Estimate:
    """Student's 95% interval; unbounded for one draw."""
    mean, count = float(np.mean(values)), len(values)
    half = stats.t.ppf(0.975, count - 1) * np.std(values, ddof=1) / math.sqrt(count) if count > 1 else math.inf
    return Estimate(mean, mean - half, mean + half)


def describe_point(point: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}" for key, value in point.items()
    )


def judge(claim: Claim, results: Results) -> tuple[str, str]:
    """The verdict and the measured value.

    A claim becomes one or more margins that should be positive. It holds if every interval lies above zero, does not
    hold if one lies below, and is not resolved otherwise. The value shown is the margin that decides.
    """
    margins = list(_margins(claim, results))
    refuted = min(margins, key=lambda margin: margin[0].high)
    doubtful = min(margins, key=lambda margin: margin[0].low)
    verdict = "does not hold" if refuted[0].high < 0 else "holds" if doubtful[0].low > 0 else "not resolved"
    deciding = refuted if verdict == "does not hold" else doubtful
    passed = sum(estimate.low > 0 for estimate, _ in margins)
    return verdict, deciding[1] + (f"; {passed} of {len(margins)} comparisons hold" if len(margins) > 1 else "")


def _margins(claim: Claim, results: Results) -> Iterator[tuple[Estimate, str]]:
    def series(name: str) -> list[tuple[dict[str, Any], np.ndarray]]:
        rows = [(cell.point, measures) for cell, measures in results if cell.scheme.name == name]
        return [(point, each.get(claim.metric, 0 * each["sum_rate"]).astype(float)) for point, each in rows]

    def paired(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left[: len(right)] - right[: len(left)]

    def margin(values: np.ndarray, what: str, point: dict[str, Any]) -> tuple[Estimate, str]:
        estimate, place = mean_interval(values), f" at {describe_point(point)}" if point else ""
        return estimate, f"{what}{place}: {estimate.mean:+.2f} ± {estimate.half_width:.2f}"

    first, value = claim.schemes[0], claim.value or 0.0
    for name in claim.schemes[1:] if claim.test in ("above", "near", "gap_grows") else claim.schemes:
        rows = series(name)
        if claim.test in ("above", "near", "gap_grows"):
            factor = 1 - value if claim.test == "near" else 1
            rows = [
                (point, paired(mine, factor * theirs))
                for (point, theirs), (_, mine) in zip(rows, series(first), strict=True)
            ]
            name = f"{first} − {f'{factor:g} × ' if factor != 1 else ''}{name}"
        if claim.test in ("rises", "gap_grows"):
            along = claim.along or next(iter(rows[0][0]))
            for rest, line in _lines(rows, along):
                (start, before), (end, after) = line[0], line[-1]
                yield margin(paired(after, before), f"{name}, change from {along} = {start} to {end}", rest)
        elif claim.test == "at_most":
            for point, values in rows:
                within = stats.binomtest(int((values <= value).sum()), len(values))
                low, high = within.proportion_ci()
                text = (
                    f"{within.k} of {within.n} draws within {value:g} (mean {values.mean():.1f}, most {values.max():g})"
                )
                place = f" at {describe_point(point)}" if point else ""
                yield Estimate(within.statistic - MOST_DRAWS, low - MOST_DRAWS, high - MOST_DRAWS), text + place
        else:
            for point, values in rows:
                exceeds = claim.test == "exceeds"
                yield margin(values - value * exceeds, f"{claim.metric} − {value:g}" if exceeds else name, point)


def _lines(
    rows: list[tuple[dict[str, Any], Any]], along: str
) -> Iterator[tuple[dict[str, Any], list[tuple[Any, Any]]]]:
    """Rows that differ only in `along`, as (the other keys, [(its value, the row's data)])."""

    def rest(row: tuple[dict[str, Any], Any]) -> dict[str, Any]:
        return {key: value for key, value in row[0].items() if key != along}

    for _, group in itertools.groupby(sorted(rows, key=lambda row: str(rest(row))), key=rest):
        line = list(group)
        yield rest(line[0]), [(point[along], data) for point, data in line]
