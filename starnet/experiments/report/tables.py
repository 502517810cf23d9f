"""An experiment's results as rows: one for each mean, one for each draw, and those that the page shows."""

import logging
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from starnet import __version__
from starnet.core.status import Status
from starnet.experiments.execute.store import RELEASE
from starnet.experiments.plan.cells import Cell, Results, needs_user_rates
from starnet.experiments.plan.config import Experiment
from starnet.experiments.plan.study import CRASHED, Measures, Quantity
from starnet.experiments.report.page import Row
from starnet.experiments.report.statistics import defined, differences, mean_cost, mean_interval, plus_minus
from starnet.experiments.studies import traces

# Reported as plain means, where a study gives them.
AVERAGED = ("outage", "sdp_solves", "seconds", "iterations", "transmit_share")
STATUS_WORDS = {CRASHED: "crashed"} | {int(status): status.name.lower() for status in Status}
MOST_CAUSES = 3


def summary_rows(experiment: Experiment, results: Results) -> list[Row]:
    gains = differences(results, experiment.against)
    return [_summary_row(*result, gain) for result, gain in zip(results, gains, strict=True)]


def _summary_row(cell: Cell, measures: Measures, gain: np.ndarray | None) -> Row:
    status, quantity = measures["status"], cell.quantity
    row = cell.point | {"scheme": cell.scheme.name, "draws": len(status)}
    for name in cell.metrics:
        row |= _with_interval(name, defined(measures[name]))
    row |= {
        "feasible": int(measures["feasible"].sum()),
        "iteration_limit": int((status == Status.ITERATION_LIMIT).sum()),
        "failed": int(np.isin(status, (Status.STEP_FAILED, CRASHED)).sum()),
    }
    for name in _averaged(cell, measures):
        row[name] = float(measures[name].mean()) if name == "outage" else mean_cost(measures, name)
    row |= _with_interval("objective", measures["objective"])
    row |= {"quantity": quantity.label, "unit": quantity.unit, "better": "higher" if quantity.maximise else "lower"}
    return row if gain is None else row | _with_interval("difference", gain)


def _averaged(cell: Cell, measures: Measures) -> list[str]:
    return [name for name in AVERAGED if name in measures and name not in cell.metrics]


def _with_interval(name: str, values: np.ndarray) -> Row:
    estimate = mean_interval(values)
    return {name: estimate.mean, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def draw_table(experiment: Experiment, results: Results) -> pd.DataFrame:
    tables = []
    for (cell, measures), gain in zip(results, differences(results, experiment.against), strict=True):
        draws = len(measures["status"])
        columns: dict[str, Any] = {
            key: [value] * draws for key, value in (cell.point | {"scheme": cell.scheme.name}).items()
        }
        columns |= {"draw": np.arange(draws)} | {name: measures[name] for name in (*cell.metrics, "objective")}
        columns |= {"unit": cell.quantity.unit, "feasible": measures["feasible"].astype(bool)}
        columns |= {"status": [STATUS_WORDS[int(status)] for status in measures["status"]]}
        columns |= {name: measures[name] for name in _averaged(cell, measures)}
        columns |= {name: measures.get(name, "") for name in ("broken", "error")}
        if gain is not None:
            columns["difference"] = np.pad(gain, (0, draws - len(gain)), constant_values=np.nan)
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def shown_rows(experiment: Experiment, results: Results, rows: list[Row]) -> list[Row]:
    """A column that says nothing is left out."""
    cells = [cell for cell, _ in results]
    shown = [_shown_row(cell, row, experiment) for cell, row in zip(cells, rows, strict=True)]
    keys = [
        *experiment.vary,
        "Scheme",
        *(cell.quantity.title for cell in cells),
        *(key for row in shown for key in row),
    ]
    kept = [key for key in dict.fromkeys(keys) if key in experiment.vary or any(row.get(key) for row in shown)]
    return [{key: row.get(key, "") for key in kept} for row in shown]


def _shown_row(cell: Cell, row: Row, experiment: Experiment) -> Row:
    def number(name: str, factor: float = 1) -> float | str:
        return factor * row[name] if name not in cell.metrics and math.isfinite(row.get(name, math.nan)) else ""

    # The entries of a metric that is an array are left to the CSV files.
    metrics = {each.title: _plus_minus(row, name) for name, each in cell.metrics.items() if "." not in name}
    return cell.point | {
        "Scheme": row["scheme"],
        **metrics,
        cell.quantity.title: _plus_minus(row, "objective"),
        "Difference": _plus_minus(row, "difference", "+") if "difference" in row else "",
        "Feasible": f"{row['feasible']}/{row['draws']}",
        "Failed": row["failed"],
        "SDP solves": number("sdp_solves"),
        "ms per draw": number("seconds", 1e3) or "",
        "Iterations": number("iterations"),
        "Outage": number("outage") if cell.identity.get("channel_error") or experiment.figure == "outage" else "",
    }


def _plus_minus(row: Row, name: str, sign: str = "") -> str:
    if math.isnan(row[name]):
        return ""
    return plus_minus(row[name], row[f"{name}_high"] - row[name], sign, 0.005 if name == "difference" else 0.05)


def notes(experiment: Experiment, results: Results) -> list[str]:
    lines = [f"Seed {experiment.seed or 0}. Means with 95% intervals."]
    lines[0] += "".join(dict.fromkeys(_counting(cell.quantity) for cell, _ in results))
    if any(cell.scheme.model is not None and cell.metrics for cell, _ in results):
        lines[0] += " A model's metrics are averaged, and compared in claims, over the feasible draws only."
    if any(cell.identity.get("channel_error") for cell, _ in results):
        lines[0] += " A user in outage adds nothing to the sum rate."
    lines += dict.fromkeys(
        f"Warning: {line}" + "." * (line[-1] != "?") for cell, _ in results for line in cell.warnings
    )
    lines += dict.fromkeys(
        traces.NOTES[part] for cell, _ in results if (part := cell.scheme.paper_trace) in traces.NOTES
    )
    if any(cell.scheme.trace is True for cell, _ in results):
        lines.append(traces.ACHIEVED_NOTE)
    if needs_user_rates(experiment, [cell for cell, _ in results]):
        lines.append("The figure pools the users of all draws. Every user of a lost draw has the rate 0.")
    if experiment.against:
        lines.append(f"A difference is the scheme's objective minus that of “{experiment.against}”, draw by draw.")
    if others := {str(name) for _, measures in results for name in np.unique(measures[RELEASE])} - {__version__}:
        lines.append(
            f"Some of these results were stored by starnet {', '.join(sorted(others))}, with its own solvers and "
            "network. For this release's alone, choose another --out."
        )
        logging.getLogger(__name__).warning("experiment '%s': %s", experiment.name, lines[-1])
    return [
        *lines,
        *draw_warnings(results, "error", "crashed"),
        *draw_warnings(results, "broken", "broke a constraint"),
    ]


def _counting(quantity: Quantity) -> str:
    direction = "" if quantity.maximise else " lower is better, and"
    return f" {quantity.label}:{direction} an infeasible or crashed draw counts as {quantity.lost_as}."


def draw_warnings(results: Results, measure: str, verb: str) -> Iterator[str]:
    """A line for each cell in which some draws have a text under `measure`, with a draw of each kind of text."""
    for cell, measures in results:
        texts = {draw: str(text) for draw, text in enumerate(measures.get(measure, ())) if text}
        kinds: dict[str, int] = {}
        for draw, text in texts.items():
            kinds.setdefault(re.sub(r"[-+.\de]*\d", "", text), draw)
        if texts:
            examples = " ".join(f"Draw {draw}: {texts[draw]}." for draw in list(kinds.values())[:MOST_CAUSES])
            yield f"{cell.name}: {len(texts)} of {cell.draws} draws {verb}. {examples}"
