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
        mean, count = float(np.mean(values)) if len(values) else math.nan, len(values)
    if not math.isfinite(mean):
        return Estimate(mean, -math.inf, math.inf) if math.isnan(mean) else Estimate(mean, mean, mean)
    half = stats.t.ppf(0.975, count - 1) * np.std(values, ddof=1) / math.sqrt(count) if count > 1 else math.inf
    return Estimate(mean, mean - half, mean + half)


def distribution(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The empirical CDF of samples [B, K]: their sorted values, the share up to each, and its 95% half-width.

    The users of a draw depend on each other, so the interval is Student's for the mean of each draw's own share.
    """
    (draws, users), flat = samples.shape, np.sort(samples, axis=1).ravel()
    order = flat.argsort(kind="stable")
    share = np.arange(1, flat.size + 1) / flat.size
    if draws == 1:
        return flat[order], share, np.full(flat.size, math.inf)
    # When a draw's count rises from r to r + 1, its square rises by 2r + 1.
    squares = (2 * (order % users) + 1).cumsum() / users**2
    variance = (squares - draws * share**2).clip(0) / (draws - 1)
    return flat[order], share, stats.t.ppf(0.975, draws - 1) * np.sqrt(variance / draws)


def plus_minus(mean: float, half_width: float, sign: str = "", small: float = 0.005) -> str:
    """Two decimals, or two digits for numbers below `small`, such as powers in watts."""
    form = ".2g" if 0 < max(abs(mean), half_width if math.isfinite(half_width) else 0) < small else ".2f"
    return f"{mean:{sign}{form}}" + (f" ± {half_width:{form}}" if math.isfinite(half_width) else "")


def paired(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left − right on the draws that both have; two equal infinities are a tie."""
    left, right = left[: len(right)], right[: len(left)]
    return np.subtract(left, right, out=np.zeros(len(left)), where=left != right)


def defined(values: np.ndarray) -> np.ndarray:
    """A model's metric is NaN in a lost draw, and is averaged over the others."""
    return values[~np.isnan(values)]


def with_infeasible_values(results: Results, stated: bool) -> Results:
    """The results with each lost draw's objective as it counts, which never makes a mean look better.

    The downlink has already counted it by its own budget. Where the budgets of an objective's cells differ, the worst
    is used for all, since too small a budget would otherwise look frugal. A user's model has no budget that starnet
    knows of. Unless the experiment has `stated` a value, it is the worst that was found at the same point.
    """
    budgets: dict[Quantity, set[float]] = {}
    # Here and below, objectives are multiplied by their sign, so that lower is worse.
    worst_found: dict[tuple[Quantity, str], float] = {}
    for cell, measures in results:
        sign, place = cell.quantity.sign, (cell.quantity, str(cell.point))
        if cell.infeasible_value is not None:
            budgets.setdefault(cell.quantity, set()).add(sign * cell.infeasible_value)
        feasible = sign * measures["objective"][measures["feasible"].astype(bool)]
        worst_found[place] = feasible.min(initial=worst_found.get(place, 0.0 if sign > 0 else math.inf))

    def counted(cell: Cell, measures: Measures) -> Measures:
        sign, objective = cell.quantity.sign, measures["objective"]
        if cell.infeasible_value is None:
            own = np.where(np.isfinite(objective), sign * objective, math.inf)
            value = np.minimum(own, worst_found[cell.quantity, str(cell.point)])
            value = np.where(value == math.inf, -math.inf, value)
        elif stated or len(budgets[cell.quantity]) > 1:
            value = np.array(min(budgets[cell.quantity]))
        else:
            return measures
        return measures | {"objective": np.where(measures["feasible"], objective, sign * value)}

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
