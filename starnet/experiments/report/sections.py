"""What the report says of each experiment, and of the run."""

import logging
import math
import re
from collections.abc import Mapping
from typing import Any

import yaml

from starnet.core.registry import describe
from starnet.experiments.plan.cells import Cell, Results, at_point
from starnet.experiments.plan.config import EvaluationConfig, Experiment
from starnet.experiments.plan.study import CRASHED, Measures
from starnet.experiments.report.charts import charts_of
from starnet.experiments.report.claims import judge, quantity_of
from starnet.experiments.report.page import Captioned, Row, Section
from starnet.experiments.report.tables import notes, shown_rows, summary_rows
from starnet.experiments.studies.channels import ChannelSource
from starnet.experiments.studies.downlink import DownlinkStudy
from starnet.system.channels.scenario import Scenario

# These may hold any Python object.
OBJECT_KEYS = ("channels", "data", "constants", "vary")
MOST_WRITTEN = 64
CLAIMS_NOTE = (
    "Each claim is tested on the differences between paired draws, at every point of its experiment. It holds if "
    "every 95% interval supports it, and does not hold if one contradicts it. The value is the deciding comparison."
)


def experiment_section(experiment: Experiment, results: Results) -> Section:
    rows, lines = summary_rows(experiment, results), notes(experiment, results)
    (_, chart), *others = charts_of(experiment, results)
    more: dict[str, Captioned] = {}
    for quantity, other in others:
        word = re.sub(r"\W+", "_", quantity.label.lower())[:40]
        more[f"{word}_{len(more) + 2}" if word in (*more, "design") else word] = Captioned(other.draw())
    if chosen := [result for result in results if result[0].scheme.name == experiment.design]:
        try:
            more["design"] = _design(*chosen[0])
        except (Exception, SystemExit) as error:
            # The numbers are all in, and must not be lost to a picture.
            lines.append(f"No design of {experiment.design} could be drawn: {error!r:.300}")
            logging.getLogger(__name__).warning(lines[-1])
    title = experiment.title or experiment.name
    return Section(experiment.name, title, rows, lines, chart, shown_rows(experiment, results, rows), more)


def _design(cell: Cell, measures: Measures) -> Captioned:
    """The store keeps no designs, so the first draw that did not crash is solved again."""
    draw = int((measures["status"] != CRASHED).argmax())
    source, study = cell.source, cell.study
    assert isinstance(source, ChannelSource)
    assert isinstance(study, DownlinkStudy)
    data, scenario = source.draw(draw, draw + 1), source.origin if isinstance(source.origin, Scenario) else None
    figure = study.design(data, draw).plot(channels=data.channels, scenario=scenario, seed=source.seed, first=draw)
    caption = f"One design: draw {draw} of “{cell.scheme.name}”{at_point(cell.point)}."
    return Captioned(figure, caption + " Its rates are those on the estimated channels." * bool(study.channel_error))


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
        schemes = [_written(scheme.given()) for scheme in experiment.schemes]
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
