"""Each experiment's means as a small table of plain text."""

import shutil

import pandas as pd

from starnet.experiments.plan.cells import Results, describe_point
from starnet.experiments.plan.config import Experiment
from starnet.experiments.report.page import as_text
from starnet.experiments.report.statistics import differences, mean_cost, mean_interval, plus_minus

MOST_ROWS = 40


def text_table(experiment: Experiment, results: Results) -> str:
    """A row for each scheme, and a column for each value of the first varied key."""
    across, titles = next(iter(experiment.vary), None), dict.fromkeys(cell.quantity.title for cell, _ in results)
    rows: dict[str, dict[str, str]] = {}
    for (cell, measures), gain in zip(results, differences(results, experiment.against), strict=True):
        rest = describe_point({key: value for key, value in cell.point.items() if key != across})
        name = ", ".join(filter(None, [cell.scheme.name, rest, cell.quantity.title * (len(titles) > 1)]))
        row, value = rows.setdefault(_printable(name), {}), mean_interval(measures["objective"])
        lost = int((measures["feasible"] == 0).sum())
        mean = plus_minus(value.mean, value.half_width, small=0.05) + f" ({lost} lost)" * (lost > 0)
        if across is not None:
            row[_printable(describe_point({across: cell.point[across]}))] = mean
            continue
        row["mean"] = mean
        if experiment.against:
            row["difference"] = (
                "" if gain is None else plus_minus((gap := mean_interval(gain)).mean, gap.half_width, "+")
            )
        if (seconds := mean_cost(measures, "seconds")) > 0:
            row["ms per draw"] = as_text(1e3 * seconds)
    table = pd.DataFrame(rows.values(), index=list(rows)).fillna("")
    table.columns = pd.Index([f" {column}" for column in table.columns])
    text = table.to_string(max_rows=MOST_ROWS, line_width=shutil.get_terminal_size((120, 24)).columns)
    return f"{experiment.name}: {_printable(', '.join(titles))}, with 95% intervals\n{text}"


def _printable(text: str) -> str:
    """A label must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
