"""Claims, judged by paired comparison."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from starnet.errors import InputError, suggestion
from starnet.experiments.plan.cells import Cell, Results, at_point
from starnet.experiments.plan.claim import COMPARING_TESTS, TREND_TESTS, Claim
from starnet.experiments.plan.study import CRASHED, Measures, Quantity
from starnet.experiments.report.statistics import Estimate, defined, mean_interval, paired, plus_minus

# "At most N" is taken to speak of this share of the draws.
MOST_DRAWS = 0.9
SUM_RATE = Quantity("Sum rate", "bit/s/Hz")
# What a claim on the built-in downlink may speak of, besides its objective and its metrics.
COUNTS = {
    "sdp_solves": Quantity("SDP solves"),
    "iterations": Quantity("Iterations"),
    "transmit_share": Quantity("Transmitted share"),
}
Series = list[tuple[dict[str, Any], np.ndarray]]
Margin = tuple[Estimate, str]


def quantity_of(claim: Claim, cells: list[Cell]) -> Quantity:
    """What the claim speaks of."""
    cells = [cell for cell in cells if cell.scheme.name in claim.schemes]
    if claim.metric != "objective":
        for cell in cells:
            known = cell.metrics | (COUNTS if cell.scheme.model is None else {})
            if claim.metric not in known:
                nearest = suggestion(claim.metric, ["objective", *known])
                raise InputError(f"the claim '{claim.text}': {cell.name} has no metric '{claim.metric}'; {nearest}")
        return known[claim.metric]
    first, *others = dict.fromkeys(cell.quantity for cell in cells)
    if others:
        raise InputError(
            f"the claim '{claim.text}' spans different objectives, {first.title} and {others[0].title}; "
            "give it a metric that all its schemes have, such as 'sum_rate', or make a claim for each"
        )
    return first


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


def _margins(claim: Claim, results: Results) -> Iterator[Margin]:
    quantity, value = quantity_of(claim, [cell for cell, _ in results]), claim.value or 0.0
    for name, rows in _quantities(claim, results, quantity):
        if claim.test in TREND_TESTS:
            along = claim.along or next(iter(rows[0][0]))
            for rest, line in _lines(rows, along):
                (start, before), (end, after) = line[0], line[-1]
                word, change = ("fall", -1) if claim.test == "falls" else ("change", 1)
                what = f"{name}, {word} from {along} = {start} to {end}"
                yield _margin(change * paired(after, before), what, rest)
        elif claim.test == "at_most":
            yield from (_share_within(values, value, point) for point, values in rows)
        elif claim.test == "exceeds":
            what = f"{'sum_rate' if quantity == SUM_RATE else claim.metric} − {value:g}"
            yield from (_margin(values - value, what, point) for point, values in rows)
        else:
            yield from (_margin(values, name, point) for point, values in rows)


def _quantities(claim: Claim, results: Results, quantity: Quantity) -> Iterator[tuple[str, Series]]:
    """Each scheme's metric at every point or, for a comparison, the first scheme's lead over each other."""

    def series(name: str) -> Series:
        return [(cell.point, _values(claim, measures)) for cell, measures in results if cell.scheme.name == name]

    if claim.test not in COMPARING_TESTS:
        yield from ((name, series(name)) for name in claim.schemes)
        return
    first, sign = claim.schemes[0], quantity.sign
    slack = -sign * (claim.value or 0.0) * (claim.test == "near")
    for name in claim.schemes[1:]:
        leads = [
            (point, sign * paired(mine, _raised(theirs, slack, quantity)))
            for (point, theirs), (_, mine) in zip(series(name), series(first), strict=True)
        ]
        other = f"{1 + slack:g} × {name}" if slack else name
        yield f"{first} − {other}" if quantity.maximise else f"{other} − {first}", leads


def _values(claim: Claim, measures: Measures) -> np.ndarray:
    values = measures.get(claim.metric, np.zeros_like(measures["objective"])).astype(float)
    # A crashed draw, or one without this metric, has not come in under any limit.
    unknown = (measures["status"] == CRASHED) | np.isnan(values)
    return np.where(unknown, math.inf, values) if claim.test == "at_most" else values


def _raised(values: np.ndarray, fraction: float, quantity: Quantity) -> np.ndarray:
    """`values`, raised by a fraction of their size; for decibels, of the power that they stand for."""
    if quantity.in_decibels:
        return values + 10 * math.log10(1 + fraction)
    return values * (1 + fraction * np.sign(values))


def _margin(values: np.ndarray, what: str, point: dict[str, Any]) -> Margin:
    estimate = mean_interval(defined(values))
    return estimate, f"{what}{at_point(point)}: {plus_minus(estimate.mean, estimate.half_width, '+')}"


def _share_within(values: np.ndarray, limit: float, point: dict[str, Any]) -> Margin:
    within = stats.binomtest(int((values <= limit).sum()), len(values))
    low, high = within.proportion_ci()
    text = f"{within.k} of {within.n} draws within {limit:g} (mean {values.mean():.1f}, most {values.max():g})"
    return Estimate(within.statistic - MOST_DRAWS, low - MOST_DRAWS, high - MOST_DRAWS), text + at_point(point)


def _lines(
    rows: list[tuple[dict[str, Any], Any]], along: str
) -> Iterator[tuple[dict[str, Any], list[tuple[Any, Any]]]]:
    """Rows that differ only in `along`, as (the other keys, [(its value, the row's data)])."""

    def rest(row: tuple[dict[str, Any], Any]) -> dict[str, Any]:
        return {key: value for key, value in row[0].items() if key != along}

    for _, group in itertools.groupby(sorted(rows, key=lambda row: str(rest(row))), key=rest):
        line = list(group)
        yield rest(line[0]), [(point[along], data) for point, data in line]
