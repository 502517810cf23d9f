"""What the report says of each experiment, and of the run."""

import logging
import math
import re
from collections.abc import Mapping
from typing import Any

import yaml

from starnet.core.registry import describe
from starnet.experiments.plan.cells import Cell, Results
from starnet.experiments.plan.config import EvaluationConfig, Experiment
from starnet.experiments.plan.study import Measures
from starnet.experiments.report.charts import charts_of
from starnet.experiments.report.claims import judge, quantity_of
from starnet.experiments.report.designs import picture_of
from starnet.experiments.report.page import Captioned, Row, Section
from starnet.experiments.report.series import series_warnings
from starnet.experiments.report.tables import notes, shown_rows, summary_rows
from starnet.figures.layout import PlotOptions

# These may hold any Python object.
OBJECT_KEYS = ("channels", "data", "constants", "vary")
MOST_WRITTEN = 64
CLAIMS_NOTE = (
    "Each claim is tested on the differences between paired draws, at every point of its experiment. It holds if "
    "every 95% interval supports it, and does not hold if one contradicts it. The value is the deciding comparison."
)


def experiment_section(experiment: Experiment, results: Results, styles: dict[str, int]) -> Section:
    """`styles` has the look of each scheme, by its name."""
    rows, lines, warnings = summary_rows(experiment, results), notes(experiment, results), series_warnings(results)
    figures: dict[str, Captioned] = {}

    def add(label: str, figure: Captioned) -> None:
        """The first takes the experiment's name, and the others add a word to it."""
        stem = ".".join([experiment.name, re.sub(r"\W+", "_", label.lower())[:40]])
        taken = stem in figures or stem == f"{experiment.name}.design"
        figures[(f"{stem}_{len(figures) + 1}" if taken else stem) if figures else experiment.name] = figure

    def picture(result: tuple[Cell, Measures], pattern: PlotOptions | None = None) -> Captioned | None:
        try:
            return picture_of(*result, pattern)
        except (Exception, SystemExit) as error:
            # The numbers are all in, and must not be lost to a picture.
            warnings.append(f"No design of {result[0].scheme.name} could be drawn: {error!r:.300}")
            return None

    at_first_point = results[: len(experiment.schemes)]
    if experiment.figure == "pattern":
        for result in at_first_point:
            if pattern := picture(result, experiment.plot):
                add(result[0].scheme.name, pattern)
    else:
        for quantity, chart in charts_of(experiment, results, styles):
            add(quantity.label, Captioned(chart.draw()))
    for result in at_first_point:
        if result[0].scheme.name == experiment.design and (design := picture(result)):
            figures[f"{experiment.name}.design"] = design
    for line in warnings:
        logging.getLogger(__name__).warning("%s: %s", experiment.name, line)
    title, shown = experiment.title or experiment.name, shown_rows(experiment, results, rows)
    return Section(experiment.name, title, rows, lines + warnings, shown=shown, figures=figures)


def claim_rows(experiment: Experiment, results: Results) -> list[Row]:
    rows = []
    for claim in experiment.claims:
        (verdict, measured), quantity = judge(claim, results), quantity_of(claim, [cell for cell, _ in results])
        feasible = [measures["feasible"] for cell, measures in results if cell.scheme.name in claim.schemes]
        if quantity.lost_as != "0" and (lost := sum(int((each == 0).sum()) for each in feasible)):
            measured += f"; {lost} lost draw(s) count as {quantity.lost_as}"
        title = quantity.with_unit(quantity.label, difference=claim.test != "at_most")
        rows.append({"Claim": claim.text, "Verdict": verdict, "Measured": measured, "Quantity": title})
    return rows


def settings_text(config: EvaluationConfig) -> str:
    """A config that repeats this run, with every scenario written out."""
    experiments = []
    for experiment in config.experiments:
        entry = experiment.model_dump(mode="json", exclude_defaults=True, exclude={*OBJECT_KEYS, "schemes", "model"})
        entry |= {key: value for key in OBJECT_KEYS if (value := _written(getattr(experiment, key)))}
        entry |= {"scenario": experiment.scenario.model_dump(mode="json")} if experiment.uses_scenario else {}
        entry.pop("trace", None)
        # A default that a scheme states still overrides a varied value.
        schemes = [
            _written(each.given() | {key: each.described()[key] for key in each.model_fields_set & {*experiment.vary}})
            for each in experiment.schemes
        ]
        experiments.append(entry | {"schemes": schemes, "seed": experiment.seed or 0})
    whole = config.model_dump(mode="json", include={"format_version", "title", "chunk", "threads"}, exclude_none=True)
    return yaml.safe_dump(
        whole | {"experiments": experiments}, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def _written(value: Any) -> Any:
    """A value as YAML can hold it. Functions and large arrays are only named."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _written(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_written(part) for part in value]
    if hasattr(value, "tolist"):
        return _written(value.tolist()) if math.prod(value.shape) <= MOST_WRITTEN else f"array {list(value.shape)}"
    return describe(value) if callable(value) else repr(value).strip("()" * isinstance(value, complex))
