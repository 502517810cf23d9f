"""`starnet.modelling` on the gallery's models: against what users would pick instead, and against the draws."""

import contextlib
import functools
import importlib.util
import math
import runpy
import time
from typing import Any

import numpy as np

import starnet.modelling as sm
from starnet.benchmarks.bench import SEED, Bench
from starnet.benchmarks.model_peers import Start, Wmmse, by_pymanopt
from starnet.benchmarks.scaling import in_fresh_process
from starnet.core.shipped import EXAMPLES
from starnet.experiments.report.page import Row, Section
from starnet.experiments.studies.draw_function import DrawFunction
from starnet.modelling.data import read_data
from starnet.modelling.instance import Model

# Those without constraints, of which pymanopt knows nothing.
MODELS = ("mimo", "secrecy", "ofdm", "beyond_diagonal")
DRAWS = 32
TARGET = 0.99
# A peer gets so many seconds for a draw, or so many times starnet's, and stops this near the best value that is known.
LONGEST, MULTIPLE, NEAR_ENOUGH = 1.0, 12, 0.998


class _Finished(Exception):
    pass


def from_gallery(name: str, draws: int, **keywords: Any) -> tuple[Model, dict[str, Any]]:
    experiment = runpy.run_path(str(EXAMPLES / "models" / f"{name}.py"))["experiment"]
    arrays, scalars = DrawFunction.checked(experiment["data"], keywords, SEED, name)(0, draws)
    return experiment["model"], arrays | scalars


def _best_so_far(start: Start, known: float, times: np.ndarray, at_least: float) -> tuple[np.ndarray, int]:
    """The best value by each of the times, from one start after another, and how many began within `at_least`."""
    generator, records, starts, began = np.random.default_rng(SEED), [(0.0, 0.0)], 0, time.perf_counter()

    def seen(value: float) -> None:
        records.append((now := time.perf_counter() - began, best := max(value, records[-1][1])))
        if now > times[-1] or (now > at_least and best > NEAR_ENOUGH * known):
            raise _Finished

    with contextlib.suppress(_Finished):
        while True:
            starts += records[-1][0] < at_least
            start(generator, seen)
    moments, values = np.array(records).T
    return values[np.searchsorted(moments, times, "right") - 1], starts


def _compare(bench: Bench, name: str) -> list[Row]:
    model, data = from_gallery(name, bench.draws(DRAWS), **{"elements": 4} if bench.smoke else {})
    solve = functools.partial(sm.solve, model, data, device=str(bench.device))
    solve(effort="low")
    efforts = {"low": 3} if bench.smoke else {"low": 3, "normal": 3, "high": 1}
    timed = {effort: bench.timed(functools.partial(solve, effort=effort), each) for effort, each in efforts.items()}
    ours = {effort: (seconds / len(result), result.objective.numpy()) for effort, (seconds, result) in timed.items()}
    known, equal = np.max([values for _, values in ours.values()], 0), ours.get("normal", ours["low"])[0]

    arrays, scalars = read_data(data, None)
    draws = [{key: array[index] for key, array in arrays.items()} | scalars for index in range(len(known))]
    peers: dict[str, list[Start]] = {"WMMSE": [Wmmse(draw) for draw in draws]} if name == "mimo" else {}
    if importlib.util.find_spec("pymanopt"):
        peers["pymanopt"] = [by_pymanopt(model, draw) for draw in draws]
    times = np.union1d(np.geomspace(1e-4, equal if bench.smoke else max(LONGEST, MULTIPLE * equal), 400), [equal])
    runs = {
        peer: [_best_so_far(start, best, times, equal) for start, best in zip(starts, known, strict=True)]
        for peer, starts in peers.items()
    }
    curves = {peer: np.stack([curve for curve, _ in run]) for peer, run in runs.items()}
    best = np.max([known, *(curve[:, -1] for curve in curves.values())], 0).mean()
    needed = min((seconds for seconds, values in ours.values() if values.mean() >= TARGET * best), default=math.inf)

    def row(solver: str, seconds: float, value: float, **more: Any) -> Row:
        return {
            "Model": name,
            "Solver": solver,
            "ms per draw": 1e3 * seconds,
            "Share of best": f"{value / best:.2%}",
        } | {key: more.get(key, "") for key in ("Starts", "ms to 99%", "Times starnet's", "Share at the end")}

    rows = [
        row(f"starnet, {effort}", seconds, values.mean(), **{"ms to 99%": 1e3 * needed} if seconds == needed else {})
        for effort, (seconds, values) in ours.items()
    ]
    for peer, curve in curves.items():
        means, starts = curve.mean(0), np.mean([starts for _, starts in runs[peer]])
        reached = times[means >= TARGET * best]
        seconds, over = (reached[0], "") if len(reached) else (times[-1], "over ")
        more = {"ms to 99%": f"{over}{1e3 * seconds:.0f}", "Times starnet's": f"{over}{seconds / needed:.1f}"}
        more["Share at the end"] = f"{means[-1] / best:.2%}"
        rows.append(row(peer, equal, means[times == equal][0], Starts=f"{starts:.1f}", **more))
    return rows


def against_peers(bench: Bench) -> Section:
    rows = [row for name in MODELS for row in _compare(bench, name)]
    notes = [
        f"Means over {bench.draws(DRAWS)} draws, which starnet solves as one batch and the others one by one. The best "
        "value of a draw is that of any run. A peer begins one random start after another, and is credited with the "
        "best value that it has seen by each moment. Its share is taken at the time of starnet's normal effort. "
        f"It ends after {LONGEST} s or {MULTIPLE} times that effort's time, whichever is longer, or once it has "
        f"{NEAR_ENOUGH:.1%} of starnet's best value. "
        "starnet's time to 99% is that of the lowest effort that reaches it.",
        str(by_pymanopt.__doc__) if importlib.util.find_spec("pymanopt") else "pymanopt is not installed.",
        str(Wmmse.__doc__).splitlines()[0],
    ]
    return Section("peers", "A user's model: starnet against pymanopt and WMMSE", rows, notes)


def _solve_alone(bench: Bench, draws: int) -> str:
    """The seconds, without those of the first use and of drawing the data."""
    solve = functools.partial(sm.solve, effort="low", device=str(bench.device))
    solve(*from_gallery("secrecy", 1))
    return str(bench.timed(functools.partial(solve, *from_gallery("secrecy", draws)), 2)[0])


def against_draws(bench: Bench) -> Section:
    rows: list[Row] = []
    for draws in (2,) if bench.smoke else (1, 128, 1280):
        measured = in_fresh_process(bench, functools.partial(_solve_alone, draws=draws))
        seconds = float(measured.pop("Result"))
        rows.append({"Draws": draws} | measured | {"Seconds": seconds, "ms per draw": 1e3 * seconds / draws})
    note = "The secrecy model at low effort, each in a fresh process. Memory includes the imports, data and results."
    return Section("draws", "A user's model: time and memory against the number of draws", rows, [note])
