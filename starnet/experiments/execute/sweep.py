"""The sweep engine: plan cells, solve what the store lacks, and report."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from starnet.core.device import pick_device
from starnet.experiments.execute.executors import open_executor
from starnet.experiments.execute.store import Store
from starnet.experiments.plan.cells import Cell, plan_cells, side_conflicts
from starnet.experiments.plan.config import EvaluationConfig, Experiment
from starnet.experiments.report.claims import quantity_of
from starnet.experiments.report.page import Section, write_csv, write_report
from starnet.experiments.report.sections import CLAIMS_NOTE, claim_rows, experiment_section, settings_text
from starnet.experiments.report.statistics import Results, with_infeasible_values
from starnet.experiments.report.tables import draw_table, draw_warnings
from starnet.experiments.studies.exchange import with_designs

CPU_CHUNK = 32
GPU_CHUNK = 2048
GPU_CHUNK_BYTES = 2**28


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


def run_evaluation(
    config: EvaluationConfig,
    out: Path,
    draws: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    tell: Callable[[str], None] = print,
) -> Evaluation:
    """Run or resume every experiment, and write the report."""
    plans = [(experiment, _plan(experiment, config, draws, tell)) for experiment in config.experiments]
    # Experiments often share a cell; the one that asks for most draws stands for it.
    cells: dict[str, Cell] = {}
    for cell in (cell for _, plan in plans for cell in plan):
        cells[cell.key] = max(cells.get(cell.key, cell), cell, key=lambda each: each.draws)
        if scheduler is None:
            pick_device(cell.scheme.device)

    with Store.open(out / "store") as store:
        ranges = [(cell, *span) for cell in cells.values() for span in store.missing(cell, _chunk(cell, config))]
        wanted, lacking = sum(cell.draws for cell in cells.values()), sum(last - first for _, first, last in ranges)
        tell(f"{wanted - lacking:,} of {wanted:,} results are in the store; solving {lacking:,}")
        if others := store.keys() - cells.keys():
            tell(f"{len(others)} stored cells belong to other settings; they are kept, and left out of this report")
        if ranges:
            _solve(store, ranges, workers, scheduler)
        found = [(experiment, _load(store, experiment, plan)) for experiment, plan in plans]
        return _report(found, out, config.title, settings_text(config, draws))


def _plan(
    experiment: Experiment, config: EvaluationConfig, draws: int | None, tell: Callable[[str], None]
) -> list[Cell]:
    cells = with_designs(experiment, plan_cells(experiment, config.threads, draws, tell))
    for claim in experiment.claims:
        quantity_of(claim, cells)
    for line in side_conflicts(cells):
        logging.getLogger(__name__).warning("%s: %s", experiment.name, line)
    return cells


def _chunk(cell: Cell, config: EvaluationConfig) -> int:
    """The chunk is no part of a cell's key, so any size goes on from the results of any other."""
    scheme = cell.scheme
    # One draw of an exhaustive search is already a large batch.
    if scheme.order == "exhaustive":
        return 1
    if config.chunk:
        return config.chunk
    if not scheme.device.startswith("cuda") and pick_device(scheme.device).type == "cpu":
        return CPU_CHUNK
    one = cell.channels(0, 1)
    return max(min(GPU_CHUNK, GPU_CHUNK_BYTES // (one.F.nbytes + one.g.nbytes)), 1)


def _solve(store: Store, ranges: list[tuple[Cell, int, int]], workers: int | None, scheduler: str | None) -> None:
    jobs = (((cell, first, last), cell.job(first, last)) for cell, first, last in ranges)
    total = sum(last - first for _, first, last in ranges)
    with open_executor(workers, scheduler) as execute, tqdm(total=total, unit="draw", disable=None, leave=False) as bar:
        for (cell, first, last), measures in execute(jobs):
            store.commit(cell, first, last, measures)
            bar.update(last - first)


def _load(store: Store, experiment: Experiment, cells: list[Cell]) -> Results:
    whole = experiment.figure in ("convergence", "amplitudes")
    return with_infeasible_values([(cell, store.load(cell, whole)) for cell in cells])


def _report(found: list[tuple[Experiment, Results]], out: Path, title: str, settings: str) -> Evaluation:
    sections, draws, summary, claims = [], {}, {}, {}
    for experiment, results in found:
        name = experiment.name
        foreign = [result for result in results if "method" in result[0].own_parts]
        for line in (
            *draw_warnings(results, "error", "crashed"),
            *draw_warnings(foreign, "broken", "broke a constraint"),
        ):
            logging.getLogger(__name__).warning("%s: %s", name, line)
        sections.append(experiment_section(experiment, results))
        summary[name], claims[name] = pd.DataFrame(sections[-1].rows), pd.DataFrame(claim_rows(experiment, results))
        draws[name] = draw_table(experiment, results)
        write_csv(out / f"{name}.draws.csv", draws[name].columns, draws[name].itertuples(index=False))
    if verdicts := [row for table in claims.values() for row in table.to_dict("records")]:
        sections.insert(0, Section("claims", "Claims", verdicts, [CLAIMS_NOTE]))
    varied = [key for experiment, _ in found for key in experiment.vary]
    page = write_report(out, title, sections, settings)
    return Evaluation(_stacked(draws, varied), _stacked(summary, varied), _stacked(claims, []), page)


def _stacked(tables: dict[str, pd.DataFrame], varied: list[str]) -> pd.DataFrame:
    whole = pd.concat([table.assign(experiment=name) for name, table in tables.items()], ignore_index=True)
    return whole[list(dict.fromkeys(["experiment", *varied, *whole.columns]))]
