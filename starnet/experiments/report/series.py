"""The tables with several rows for a draw: each user's rate, and the objective after each iteration."""

from typing import Any

import numpy as np
import pandas as pd

from starnet.experiments.plan.cells import Cell, Results
from starnet.experiments.plan.study import Measures
from starnet.experiments.studies.traces import RELAXED

USER_COLUMNS = ("scheme", "draw", "user", "rate")
TRACE_COLUMNS = ("scheme", "draw", "iteration", "objective")
# A curve of the user's own should end this near to the objective of its design, relatively.
END_TOLERANCE = 1e-3


def user_rates(cell: Cell, measures: Measures) -> np.ndarray | None:
    """[B, K], with 0 in a lost draw. It is NaN in the draws that an older release stored."""
    if cell.scheme.model is None:
        return measures["user_rates"] if "user_rates" in measures else np.full((cell.draws, 1), np.nan)
    if not cell.rate_metrics:
        return None
    return np.where(measures["feasible"][:, None], np.stack([measures[name] for name in cell.rate_metrics], 1), 0)


def achieved_history(cell: Cell, measures: Measures) -> np.ndarray:
    """[B, T]: the objective after each iteration. Where there is no feasible design, it is that of a lost draw."""
    sign, final = cell.quantity.sign, measures["objective"][:, None]
    history = measures.get("achieved" if cell.scheme.trace in RELAXED else "history", final)
    if cell.scheme.paper_trace:
        return history
    kept, lost = measures["feasible"].astype(bool), cell.infeasible_value
    if lost is None:
        # As for a model's lost draws: the worst that was found, so that none flatters the curve.
        found = sign * np.append(history[kept], final)
        lost = sign * np.nanmin(found, initial=0 if sign > 0 else np.inf)
    return np.where(kept[:, None], np.where(np.isnan(history), lost, history), final)


def user_table(results: Results) -> pd.DataFrame:
    rates = ((cell, user_rates(cell, measures)) for cell, measures in results)
    return _joined([_long(cell, "user", rate=each).dropna(subset="rate") for cell, each in rates if each is not None])


def trace_table(results: Results) -> pd.DataFrame:
    tables = []
    for cell, measures in (result for result in results if result[0].scheme.trace):
        columns = {"objective": achieved_history(cell, measures)}
        if cell.scheme.trace in RELAXED and "history" in measures:
            columns["relaxed"] = measures["history"]
        tables.append(_long(cell, "iteration", **columns))
    return _joined(tables)


def _long(cell: Cell, inner: str, **arrays: np.ndarray) -> pd.DataFrame:
    """A row for each entry of the arrays [B, n]."""
    draw, place = np.indices(next(iter(arrays.values())).shape).reshape(2, -1)
    columns: dict[str, Any] = {
        key: [value] * len(draw) for key, value in (cell.point | {"scheme": cell.scheme.name}).items()
    }
    return pd.DataFrame(columns | {"draw": draw, inner: place} | {key: each.ravel() for key, each in arrays.items()})


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table for table in tables if len(table)] or [pd.DataFrame()], ignore_index=True)


def series_warnings(results: Results) -> list[str]:
    """What the two tables lack, and curves that cannot be the achieved objective."""
    lines = []
    rates = (user_rates(cell, measures) for cell, measures in results if cell.scheme.model is None)
    if old := sum(int(np.isnan(each[:, 0]).sum()) for each in rates if each is not None):
        lines.append(
            f"{old:,} draws were stored without each user's rate, and are missing from the table of users. "
            "Giving this experiment 'figure: cdf' solves them again."
        )
    for cell, measures in results:
        if not (cell.scheme.trace and cell.designed_by_user and measures["feasible"].any()):
            continue
        history, final = achieved_history(cell, measures), measures["objective"]
        if history.shape[1] == 1:
            lines.append(f"{cell.scheme.name}: the method returned no 'history', so its curve is its final objective.")
        elif len(off := np.flatnonzero(~np.isclose(history[:, -1], final, END_TOLERANCE, 0))):
            lines.append(
                f"{cell.name}: in {len(off)} of {cell.draws} draws, the method's history does not end at the objective "
                f"that its design achieves. Draw {off[0]}: {history[off[0], -1]:.6g} against {final[off[0]]:.6g}."
            )
    return list(dict.fromkeys(lines))
