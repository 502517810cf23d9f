"""From every experiment's stored measures to the files of the report, and the tables that `evaluate` returns."""

import logging
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from starnet.experiments.plan.cells import Results
from starnet.experiments.plan.config import EvaluationConfig
from starnet.experiments.report.page import Section, write_csv, write_report
from starnet.experiments.report.sections import CLAIMS_NOTE, claim_rows, experiment_section, settings_text
from starnet.experiments.report.series import TRACE_COLUMNS, USER_COLUMNS, trace_table, user_table
from starnet.experiments.report.statistics import with_infeasible_values
from starnet.experiments.report.tables import draw_table, draw_warnings
from starnet.experiments.report.terminal import text_table
from starnet.figures.style import StyledFigure, assign_styles


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What a sweep found. The tables are those of its CSV files, with a column `experiment` first.

    draws: a row for each draw of each scheme at each point
    summary: a row for each mean
    claims: a row for each claim
    report: the page
    users: a row for each user of each draw, with its `rate`
    traces: a row for each `iteration` of each draw of the schemes with a trace, with its `objective`
    figures: the Matplotlib figures, by their files' stems; an experiment's own figure has its name
    text: each experiment's means as a small table, which `print` shows
    """

    draws: pd.DataFrame
    summary: pd.DataFrame
    claims: pd.DataFrame
    report: Path
    users: pd.DataFrame
    traces: pd.DataFrame
    figures: dict[str, StyledFigure]
    text: str

    def __repr__(self) -> str:
        return f"Evaluation({len(self.summary):,} means of {len(self.draws):,} draws; see {self.report})"

    def __str__(self) -> str:
        return self.text


def report_results(config: EvaluationConfig, found: list[Results], out: Path) -> Evaluation:
    """`found` has the results of each of the config's experiments."""
    sections, texts, tables = [], [], defaultdict[str, dict[str, pd.DataFrame]](dict)
    styles = assign_styles([[scheme.name for scheme in experiment.schemes] for experiment in config.experiments])
    for experiment, stored in zip(config.experiments, found, strict=True):
        name, results = experiment.name, with_infeasible_values(stored, experiment.infeasible_value is not None)
        _warn_of_lost_draws(name, results)
        sections.append(experiment_section(experiment, results, styles))
        texts.append(text_table(experiment, results))
        tables["summary"][name] = pd.DataFrame(sections[-1].rows)
        tables["claims"][name] = pd.DataFrame(claim_rows(experiment, results))
        files = {"draws": draw_table(experiment, results), "users": user_table(results), "traces": trace_table(results)}
        for kind, table in files.items():
            tables[kind][name], path = table, out / f"{name}.{kind}.csv"
            if len(table):
                write_csv(path, table.columns, table.itertuples(index=False))
            else:
                # That of an earlier config would pass for this run's.
                path.unlink(missing_ok=True)
    if verdicts := [row for table in tables["claims"].values() for row in table.to_dict("records")]:
        sections.insert(0, Section("claims", "Claims", verdicts, [CLAIMS_NOTE]))
    varied = [key for experiment in config.experiments for key in experiment.vary]
    return Evaluation(
        draws=_stacked(tables["draws"], varied),
        summary=_stacked(tables["summary"], varied),
        claims=_stacked(tables["claims"], []),
        report=write_report(out, config.title, sections, settings_text(config)),
        users=_stacked(tables["users"], [*varied, *USER_COLUMNS]),
        traces=_stacked(tables["traces"], [*varied, *TRACE_COLUMNS]),
        figures={stem: shown.figure for section in sections for stem, shown in section.figures.items()},
        text="\n\n".join(texts),
    )


def _warn_of_lost_draws(name: str, results: Results) -> None:
    """Where starnet's own solver finds no feasible design, the report says so. A user's design gets a warning too."""
    users = [(cell, measures) for cell, measures in results if cell.designed_by_user]
    for line in (*draw_warnings(results, "error", "crashed"), *draw_warnings(users, "broken", "broke a constraint")):
        logging.getLogger(__name__).warning("%s: %s", name, line)


def _stacked(tables: dict[str, pd.DataFrame], first: list[str]) -> pd.DataFrame:
    """It has the columns `first`, even if it has no rows."""
    filled = [table.assign(experiment=name) for name, table in tables.items() if len(table)]
    whole = pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()
    return whole.reindex(columns=list(dict.fromkeys(["experiment", *first, *whole.columns])))
