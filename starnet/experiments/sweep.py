"""The sweep engine: plan cells, solve what the store lacks, and report."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import yaml
from tqdm import tqdm

from starnet import __version__
from starnet.api import pick_device
from starnet.errors import InputError
from starnet.experiments.cells import Cell, plan_cells
from starnet.experiments.config import EvaluationConfig, Experiment
from starnet.experiments.executors import open_executor
from starnet.experiments.figures import CHARTS
from starnet.experiments.measure import CRASHED, Job, Measures
from starnet.experiments.report import Row, Section, write_report
from starnet.experiments.statistics import Results, describe_point, judge, mean_interval
from starnet.experiments.store import RELEASE, Store
from starnet.system.solution import Status

CLAIMS_NOTE = (
    "Each claim is tested on the differences between paired draws, at every point of its experiment. It holds if "
    "every 95% interval supports it, and does not hold if one contradicts it. The value is the deciding comparison."
)


def run_evaluation(
    config: EvaluationConfig,
    out: Path,
    draws: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    tell: Callable[[str], None] = print,
) -> Path:
    """Run or resume every experiment, and return the report's path."""
    plans = [(experiment, plan_cells(experiment, config.threads, draws, tell)) for experiment in config.experiments]
    if any(experiment.name.lower() == "claims" for experiment in config.experiments):
        raise InputError("the experiment name 'claims' is taken by the table of claims; choose another")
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
        sections, verdicts = [], []
        for experiment, plan in plans:
            series = experiment.figure in ("convergence", "amplitudes")
            results = [(cell, store.load(cell, series)) for cell in plan]
            sections.append(_section(experiment, results))
            for claim in experiment.claims:
                verdict, measured = judge(claim, results)
                verdicts.append({"Claim": claim.text, "Verdict": verdict, "Measured": measured})
        if verdicts:
            sections.insert(0, Section("claims", "Claims", verdicts, [CLAIMS_NOTE]))
        return write_report(out, config.title, sections, _settings(config, draws))


def _chunk(cell: Cell, config: EvaluationConfig) -> int:
    """One draw of an exhaustive search is already a large batch."""
    return 1 if cell.scheme.order == "exhaustive" else config.chunk


def _solve(store: Store, ranges: list[tuple[Cell, int, int]], workers: int | None, scheduler: str | None) -> None:
    jobs = (
        (
            (cell, first, last),
            Job(cell.channels(first, last), cell.scheme, cell.channel_error, cell.seed, first, cell.threads),
        )
        for cell, first, last in ranges
    )
    total = sum(last - first for _, first, last in ranges)
    with open_executor(workers, scheduler) as execute, tqdm(total=total, unit="draw", disable=None, leave=False) as bar:
        for (cell, first, last), measures in execute(jobs):
            store.commit(cell, first, last, measures)
            bar.update(last - first)


def _settings(config: EvaluationConfig, draws: int | None) -> str:
    """A config that repeats this run, with every scenario written out."""
    experiments = []
    for experiment in config.experiments:
        entry = experiment.model_dump(mode="json", exclude_defaults=True)
        entry |= {"seed": experiment.seed or 0} | ({"draws": draws} if draws else {})
        experiments.append(
            entry if experiment.channels else entry | {"scenario": experiment.scenario.model_dump(mode="json")}
        )
    whole = config.model_dump(mode="json", include={"format_version", "title", "chunk", "threads"})
    return yaml.safe_dump(
        whole | {"experiments": experiments}, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def _section(experiment: Experiment, results: Results) -> Section:
    rows = [_row(cell, measures) for cell, measures in results]
    notes = [
        f"Seed {experiment.seed or 0}. Means with 95% intervals; an infeasible or crashed draw counts as 0, "
        "as does a user in outage."
    ]
    if others := {str(name) for _, measures in results for name in np.unique(measures[RELEASE])} - {__version__}:
        notes.append(f"Some of these results were stored by starnet {', '.join(sorted(others))}.")
    for cell, measures in results:
        for draw in np.flatnonzero(measures["status"] == CRASHED)[:3]:
            notes.append(
                f"Draw {draw} of {cell.scheme.name} {describe_point(cell.point)} crashed: {measures['error'][draw]}"
            )
    chart = CHARTS[experiment.figure or ("rate" if experiment.vary else "tradeoff")](results)
    shown = [
        _shown(cell, row, any(cell.channel_error for cell, _ in results), rows)
        for (cell, _), row in zip(results, rows, strict=True)
    ]
    return Section(experiment.name, experiment.title or experiment.name, rows, notes, chart, shown)


def _row(cell: Cell, measures: Measures) -> Row:
    rate, status = mean_interval(measures["sum_rate"]), measures["status"]
    row = cell.point | {
        "scheme": cell.scheme.name,
        "draws": len(status),
        "sum_rate": rate.mean,
        "sum_rate_low": rate.low,
        "sum_rate_high": rate.high,
        "feasible": int(measures["feasible"].sum()),
        "iteration_limit": int((status == Status.ITERATION_LIMIT).sum()),
        "failed": int(np.isin(status, (Status.STEP_FAILED, CRASHED)).sum()),
    }
    means = ("outage", "sdp_solves", "seconds", "iterations", "transmit_share")
    return row | {name: float(measures[name].mean()) for name in means if name in measures}


def _shown(cell: Cell, row: Row, outage: bool, rows: list[Row]) -> Row:
    shown = cell.point | {
        "Scheme": row["scheme"],
        "Sum rate": f"{row['sum_rate']:.2f} ± {row['sum_rate_high'] - row['sum_rate']:.2f}",
        "Feasible": f"{row['feasible']}/{row['draws']}",
        "Failed": row["failed"],
        "SDP solves": row["sdp_solves"],
        "ms per draw": 1e3 * row["seconds"],
    }
    if any("iterations" in each for each in rows):
        shown["Iterations"] = row.get("iterations", "")
    return shown | ({"Outage": row["outage"]} if outage else {})
