"""Time and memory as the batch and the surface grow."""

import functools
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil
import torch

from starnet.benchmarks.bench import LARGE, SEED, Bench
from starnet.experiments.evaluation import run_evaluation
from starnet.experiments.machine import using_threads
from starnet.experiments.plan.config import EvaluationConfig, Experiment
from starnet.experiments.plan.scheme import Scheme
from starnet.experiments.report.page import Row, Section
from starnet.figures.chart import Chart, Curve
from starnet.solvers.conic.native import NativeBackend

BATCHES = (1, 4, 16, 64, 256, 1024, 4096)
THREAD_TURNS = 9
ELEMENTS = (10, 30, 100, 256, 1024, 4096)


def _chart(rows: list[Row], x_name: str, y_name: str) -> Chart:
    key, *names = rows[0]
    points = {name: [(row[key], row[name]) for row in rows if row[name] != ""] for name in names}
    curves = [Curve(name, [x for x, _ in pairs], [y for _, y in pairs]) for name, pairs in points.items()]
    return Chart(curves, x_name, y_name, log_x=True, log_y=True)


def _milliseconds(bench: Bench, work: Callable[[], Any], count: int) -> float:
    return 1e3 * bench.timed(work, 3 if count <= 64 else 1)[0] / count


def against_batch(bench: Bench) -> Section:
    rows: list[Row] = []
    recorded = bench.passive_steps(10)
    for batch in BATCHES[:2] if bench.smoke else BATCHES:
        channels = bench.channels(10, batch)
        steps = recorded[torch.arange(len(channels), device=bench.device) % len(recorded)]
        works: dict[str, Callable[[], Any]] = {
            "native passive step": functools.partial(NativeBackend(), steps),
            "fast": functools.partial(bench.solve, channels),
            "network alone": functools.partial(bench.solve, channels, method="learned"),
        }
        rows.append(
            {"Batch": batch} | {name: _milliseconds(bench, work, len(channels)) for name, work in works.items()}
        )
    return Section(
        "batch",
        "Milliseconds per draw against batch size, M = 10",
        rows,
        chart=_chart(rows, "Batch size", "Time per draw (ms)"),
    )


def against_elements(bench: Bench) -> Section:
    rows: list[Row] = []
    for elements in ELEMENTS[:2] if bench.smoke else ELEMENTS:
        channels = bench.channels(elements, 64 if elements <= 100 else 16)
        row: Row = {"M": elements, "native passive step": ""}
        if elements <= 30:
            steps = bench.passive_steps(elements)[:64]
            row["native passive step"] = _milliseconds(bench, functools.partial(NativeBackend(), steps), len(steps))
        row["fast"] = _milliseconds(bench, functools.partial(bench.solve, channels), len(channels))
        row["network alone"] = _milliseconds(
            bench, functools.partial(bench.solve, channels, method="learned"), len(channels)
        )
        rows.append(row)
    return Section(
        "elements",
        "Milliseconds per draw against M",
        rows,
        chart=_chart(rows, "Surface elements M", "Time per draw (ms)"),
    )


def _repeated(bench: Bench, draws: int, options: dict[str, Any], barrier: Any) -> float:
    """Seconds for a batch on one thread, begun together with the other process's."""
    torch.set_num_threads(1)
    channels = bench.channels(10, draws)
    bench.solve(channels[:8], **options)
    barrier.wait()
    return bench.timed(functools.partial(bench.solve, channels, **options))[0]


def against_threads(bench: Bench) -> Section:
    rows: list[Row] = []
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        for method, draws in (("fast", 1024), ("paper", 256))[: 1 if bench.smoke else 2]:
            channels, barrier, turns = bench.channels(10, draws), manager.Barrier(2), []
            for _ in range(1 if bench.smoke else THREAD_TURNS):
                seconds = []
                for threads in (1, 2):
                    with using_threads(threads):
                        seconds.append(bench.timed_solve(channels, 1, method=method)[0])
                pair = [pool.submit(_repeated, bench, draws, {"method": method}, barrier) for _ in range(2)]
                apart = sum(seconds[0] / future.result() for future in pair)
                turns.append((seconds[0], seconds[0] / seconds[1], apart, apart * seconds[1] / seconds[0] - 1))
            alone, gain, apart, serial = map(statistics.median, zip(*turns, strict=True))
            row = {"Method": method, "Draws": len(channels), "One thread, ms per draw": 1e3 * alone / len(channels)}
            rows.append(row | {"Two threads gain": gain, "Two processes gain": apart, "Serial share": f"{serial:.1%}"})
    note = (
        "Medians over turns. Two processes show what the machine allows. The serial share s is the one for which "
        "Amdahl's law explains the rest: two threads gain 1 / (1 + s) times as much."
    )
    return Section("threads", "Two threads against two processes, M = 10", rows, [note])


def _solve_alone(bench: Bench, draws: int, scenario: dict[str, Any], options: dict[str, Any]) -> str:
    solution = bench.solve(bench.scenario(**scenario).draw(bench.draws(draws), SEED), **options)
    return f"{int(solution.feasible.sum())}/{len(solution)} feasible, {solution.sum_rate.mean():.2f} bit/s/Hz"


def _sweep_alone(bench: Bench, draws: int) -> str:
    experiment = Experiment(name="scaling", draws=bench.draws(draws), schemes=(Scheme(device=str(bench.device)),))
    with tempfile.TemporaryDirectory() as folder:
        run_evaluation(
            EvaluationConfig(threads=bench.threads, experiments=(experiment,)), Path(folder), tell=lambda _: None
        )
    return ""


def _measured(bench: Bench, work: Callable[[Bench], str]) -> Row:
    torch.set_num_threads(bench.threads)
    seconds, result = bench.timed(lambda: work(bench))
    row = {"Result": result, "Seconds": seconds}
    return row | (
        {"GPU MiB": torch.cuda.max_memory_allocated(bench.device) // 2**20} if bench.device.type == "cuda" else {}
    )


def in_fresh_process(bench: Bench, work: Callable[[Bench], str]) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        future, peak = pool.submit(_measured, bench, work), 0
        while not future.done():
            peak = max([peak, *(child.memory_info().rss for child in psutil.Process().children())])
            time.sleep(0.02)
        return future.result() | {"Peak resident MiB": peak // 2**20}


def peak_memory(bench: Bench) -> Section:
    works = {
        "paper, M = 30, 256 draws": functools.partial(
            _solve_alone, draws=256, scenario={"elements": 30}, options={"method": "paper"}
        ),
        "fast, M = 1,024, N = 16, 8 clusters of 3, 8 draws": functools.partial(
            _solve_alone, draws=8, scenario=LARGE, options={}
        ),
        "sweep of fast, 256 draws": functools.partial(_sweep_alone, draws=256),
        "sweep of fast, 2,560 draws": functools.partial(_sweep_alone, draws=2560),
    }
    chosen = list(works.items())[: 1 if bench.smoke else None]
    rows = [{"Work": name} | in_fresh_process(bench, work) for name, work in chosen]
    return Section("memory", "Peak memory", rows, ["Each in a fresh process, imports included, sampled every 20 ms."])
