"""`starnet.evaluate`: sweeps from Python."""

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from starnet.core.device import pick_device
from starnet.core.plugins import load_plugin
from starnet.core.settings import as_tuple
from starnet.errors import InputError
from starnet.experiments.execute.store import Store
from starnet.experiments.execute.sweep import solve_missing
from starnet.experiments.plan.cells import Cell, needs_user_rates
from starnet.experiments.plan.config import EvaluationConfig, Experiment
from starnet.experiments.plan.loading import load_evaluation
from starnet.experiments.report.claims import quantity_of
from starnet.experiments.report.results import Evaluation, report_results
from starnet.experiments.studies.exchange import with_designs
from starnet.experiments.studies.planning import plan_cells


def evaluate(
    config: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    draws: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    plugins: str | Path | Sequence[str | Path] = (),
    tell: Callable[[str], None] | None = None,
) -> Evaluation:
    """Run or resume a sweep, write its report, and return its tables.

    config: a YAML file, a shipped config's name, or a dictionary with the same keys (docs/sweeps.md). In a
        dictionary, a model, its data, and a scheme's method, start, surface and objective may be your own functions
        and objects, and `channels` may be Channels.
    out: the folder of the report and the store; by default runs/NAME for NAME.yaml, and runs/sweep for a dictionary
    draws: for every scheme that sets none of its own
    workers, scheduler: a number of local Dask workers, or the address of a running scheduler
    plugins: Python files, whose contents the config may then name as FILE.NAME
    tell: receives lines on how files were read and on what is stored already

    >>> sweep = {"name": "power", "vary": {"p_max_dbm": [30, 40]}, "schemes": ["fast", my_function]}
    >>> results = starnet.evaluate({"draws": 64, "experiments": [sweep]}, out="runs/power")
    >>> results.summary.pivot(index="p_max_dbm", columns="scheme", values="sum_rate")
    >>> results.draws.groupby("scheme").sum_rate.median()
    """
    for name, count in (("draws", draws), ("workers", workers)):
        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise InputError(f"{name}: expected a whole number of 1 or more, found {count!r}")
    if workers and scheduler:
        raise InputError("expected workers or a scheduler, found both")
    for path in as_tuple(plugins):
        load_plugin(path)
    loaded, folder = load_evaluation(config, draws and int(draws)), output_folder(config, out)
    return run_evaluation(loaded, folder, workers, scheduler, tell or _say_nothing)


def run_evaluation(
    config: EvaluationConfig,
    out: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    tell: Callable[[str], None] = print,
) -> Evaluation:
    """Plan and check every experiment, solve what the store lacks, and write the report."""
    plans = [_plan(experiment, config.threads, tell) for experiment in config.experiments]
    # A cluster's workers may have a GPU that this machine lacks.
    for cell in itertools.chain(*plans) if scheduler is None else ():
        pick_device(cell.scheme.device)
    with Store.open(out / "store") as store:
        plans = [_with_user_rates(*each, store, tell) for each in zip(config.experiments, plans, strict=True)]
        solve_missing(store, [*itertools.chain(*plans)], config, workers, scheduler, tell)
        found = []
        for experiment, plan in zip(config.experiments, plans, strict=True):
            amplitudes = experiment.figure == "amplitudes"
            found.append([(cell, store.load(cell, amplitudes or bool(cell.scheme.trace))) for cell in plan])
        return report_results(config, found, out)


def _plan(experiment: Experiment, threads: int, tell: Callable[[str], None]) -> list[Cell]:
    cells = with_designs(experiment, plan_cells(experiment, threads, tell))
    for claim in experiment.claims:
        quantity_of(claim, cells)
    return cells


def _with_user_rates(
    experiment: Experiment, cells: list[Cell], store: Store, tell: Callable[[str], None]
) -> list[Cell]:
    """Where a figure needs rates that an older release did not store, the cell is solved again under another key.

    Today's solvers may find other designs, and the numbers of the other experiments must not change for that.
    """
    if not needs_user_rates(experiment, cells):
        return cells
    old = [cell for cell in cells if cell.scheme.model is None and store.predates_user_rates(cell)]
    renewed = {cell: replace(cell, identity=cell.identity | {"user_rates": True}) for cell in old}
    if draws := sum(last - first for cell in renewed.values() for first, last in store.missing(cell, cell.draws)):
        line = (
            f"{experiment.name}: the stored results lack each user's rate, which its figure needs; "
            f"solving {draws:,} draws again, and keeping the old results for other figures"
        )
        (logging.getLogger(__name__).warning if tell is _say_nothing else tell)(line)
    return [renewed.get(cell, cell) for cell in cells]


def _say_nothing(line: str) -> None:
    """Stands in for `tell`."""


def output_folder(config: str | Path | Mapping[str, Any], out: str | Path | None) -> Path:
    return (
        Path(out).expanduser() if out else Path("runs", "sweep" if isinstance(config, Mapping) else Path(config).stem)
    )
