"""Means with 95% intervals, and paired differences."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from starnet.experiments.plan.cells import Cell
from starnet.experiments.studies.downlink import CRASHED, Measures

Results = list[tuple[Cell, Measures]]


@dataclass(frozen=True)
class Estimate:
    mean: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2 if math.isfinite(self.mean) else math.inf


def mean_interval(values: np.ndarray) -> Estimate:
    """Student's 95% interval; unbounded for one draw. An infinite draw settles the mean."""
    with np.errstate(invalid="ignore"):
        mean, count = float(np.mean(values)), len(values)
    if not math.isfinite(mean):
        return Estimate(mean, -math.inf, math.inf) if math.isnan(mean) else Estimate(mean, mean, mean)
    half = stats.t.ppf(0.975, count - 1) * np.std(values, ddof=1) / math.sqrt(count) if count > 1 else math.inf
    return Estimate(mean, mean - half, mean + half)


def describe_point(point: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}" for key, value in point.items()
    )


def at_point(point: dict[str, Any]) -> str:
    return f" at {describe_point(point)}" if point else ""


def paired(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left − right on the draws that both have; two equal infinities are a tie."""
    left, right = left[: len(right)], right[: len(left)]
    return np.subtract(left, right, out=np.zeros(len(left)), where=left != right)


def with_infeasible_values(results: Results) -> Results:
    """A lost draw counts alike in all cells of one objective. Else too small a budget would look frugal."""

    def charged(cell: Cell, measures: Measures) -> Measures:
        forfeits = [other.forfeit for other, _ in results if other.quantity == cell.quantity]
        worst = min(forfeits) if cell.quantity.maximise else max(forfeits)
        if all(each == worst for each in forfeits):
            return measures
        return measures | {"objective": np.where(measures["feasible"], measures["objective"], worst)}

    return [(cell, charged(cell, measures)) for cell, measures in results]


def differences(results: Results, against: str | None) -> list[np.ndarray | None]:
    """For each result, its objective less that of the scheme `against` at the same point, where they compare."""
    bases = {str(cell.point): (cell, measures) for cell, measures in results if cell.scheme.name == against}

    def difference(cell: Cell, measures: Measures) -> np.ndarray | None:
        base, theirs = bases.get(str(cell.point), (cell, measures))
        return (
            None
            if base is cell or base.quantity != cell.quantity
            else paired(measures["objective"], theirs["objective"])
        )

    return [difference(*result) for result in results]


def mean_cost(measures: Measures, name: str) -> float:
    """The mean over the draws that ran, as a crash must not make a scheme look cheap."""
    ran = measures["status"] != CRASHED
    return float(measures[name][ran].mean()) if ran.any() and name in measures else math.nan
