"""From every experiment's stored measures to the files of the report, and the tables that `evaluate` returns."""

import logging
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from starnet.experiments.plan.cells import Results
from starnet.experiments.plan.config import EvaluationConfig
from starnet.experiments.report.page import Section, write_csv, write_report
from starnet.experiments.report.sections import CLAIMS_NOTE, claim_rows, experiment_section, settings_text
from starnet.experiments.report.statistics import with_infeasible_values
from starnet.experiments.report.tables import draw_table, draw_warnings


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What a sweep found. The tables are those of its CSV files, with a column `experiment` first.

    draws: a row for each draw of each scheme at each point
    summary: a row for each mean
    claims: a row for each claim
    report: the page
    """

    draws: pd.DataFrame
    summary: pd.DataFrame
    claims: pd.DataFrame
    report: Path

    def __repr__(self) -> str:
        return f"Evaluation({len(self.summary):,} means of {len(self.draws):,} draws; see {self.report})"


def report_results(config: EvaluationConfig, found: list[Results], out: Path) -> Evaluation:
    """`found` has the results of each of the config's experiments."""
    sections, draws, summary, claims = [], {}, {}, {}
    for experiment, stored in zip(config.experiments, found, strict=True):
        name, results = experiment.name, with_infeasible_values(stored, experiment.infeasible_value is not None)
        _warn_of_lost_draws(name, results)
        sections.append(experiment_section(experiment, results))
        summary[name], claims[name] = pd.DataFrame(sections[-1].rows), pd.DataFrame(claim_rows(experiment, results))
        draws[name] = draw_table(experiment, results)
        write_csv(out / f"{name}.draws.csv", draws[name].columns, draws[name].itertuples(index=False))
    if verdicts := [row for table in claims.values() for row in table.to_dict("records")]:
        sections.insert(0, Section("claims", "Claims", verdicts, [CLAIMS_NOTE]))
    varied = [key for experiment in config.experiments for key in experiment.vary]
    page = write_report(out, config.title, sections, settings_text(config))
    return Evaluation(_stacked(draws, varied), _stacked(summary, varied), _stacked(claims, []), page)


def _warn_of_lost_draws(name: str, results: Results) -> None:
    """Where starnet's own solver finds no feasible design, the report says so. A user's design gets a warning too."""
    users = [(cell, measures) for cell, measures in results if cell.designed_by_user]
    for line in (*draw_warnings(results, "error", "crashed"), *draw_warnings(users, "broken", "broke a constraint")):
        logging.getLogger(__name__).warning("%s: %s", name, line)


def _stacked(tables: dict[str, pd.DataFrame], varied: list[str]) -> pd.DataFrame:
    whole = pd.concat([table.assign(experiment=name) for name, table in tables.items()], ignore_index=True)
    return whole[list(dict.fromkeys(["experiment", *varied, *whole.columns]))]
