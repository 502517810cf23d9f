"""Means with 95% intervals, and paired differences."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from starnet.experiments.plan.cells import Cell, Results
from starnet.experiments.plan.study import CRASHED, Measures, Quantity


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


def paired(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left − right on the draws that both have; two equal infinities are a tie."""
    left, right = left[: len(right)], right[: len(left)]
    return np.subtract(left, right, out=np.zeros(len(left)), where=left != right)


def with_infeasible_values(results: Results) -> Results:
    """A lost draw counts alike in all cells of one objective. Else too small a budget would look frugal."""
    budgets: dict[Quantity, set[float]] = {}
    for cell, _ in results:
        if cell.infeasible_value is not None:
            budgets.setdefault(cell.quantity, set()).add(cell.infeasible_value)

    def counted(cell: Cell, measures: Measures) -> Measures:
        if len(values := budgets[cell.quantity]) == 1:
            return measures
        worst = min(values) if cell.quantity.maximise else max(values)
        return measures | {"objective": np.where(measures["feasible"], measures["objective"], worst)}

    return [(cell, counted(cell, measures)) for cell, measures in results]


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
