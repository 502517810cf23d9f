"""starnet's methods, and its other problems, side by side."""

from statistics import median
from typing import Any

from starnet.benchmarks.bench import SEED, Bench
from starnet.experiments.report.page import Row, Section

METHODS: dict[str, dict[str, Any]] = {
    "paper": {"method": "paper"},
    "fast": {},
    "fast, low": {"effort": "low"},
    "fast, low, learned start": {"effort": "low", "start": "learned"},
    "network, all layers": {"method": "learned", "effort": "high"},
    "network, draft": {"method": "learned"},
}
PROBLEMS: dict[str, dict[str, Any]] = {
    **{name: {"objective": name} for name in ("min-power", "max-min", "energy-efficiency")},
    **{name: {"surface": name} for name in ("active", "ts", "coupled")},
    "3 bits": {"bits": 3},
    "differentiable": {"differentiable": True},
}
ORDINARY_RIS: dict[str, Any] = {"users_per_cluster": 1, "sides": 0, "min_rate": 0, "direct_link": True}
TURNS = 15


def against_paper(bench: Bench) -> Section:
    rows: list[Row] = []
    for elements in (10, 30)[: 1 if bench.smoke else 2]:
        channels, seconds = bench.channels(elements, 256), {}
        best = bench.solve(channels, effort="high").sum_rate.mean()
        for name, options in METHODS.items():
            seconds[name], solution = bench.timed_solve(channels, 1 if name == "paper" else 5, **options)
            row: Row = {"M": elements, "Method": name, "Draws": len(channels)}
            row |= {"Share of high effort": f"{solution.sum_rate.mean() / best:.2%}"}
            row |= {"ms per draw": 1e3 * seconds[name] / len(channels)}
            rows.append(row | {"Times faster than paper": seconds["paper"] / seconds[name]})
    return Section("methods", "The other methods against native Algorithm 3", rows)


def against_sum_rate(bench: Bench) -> Section:
    rows: list[Row] = []
    ordinary = (
        bench.scenario(100, **ORDINARY_RIS).replace(sides=0).draw(bench.draws(100), SEED, warn=False).to(bench.device)
    )
    for channels, plain, others in (
        (bench.channels(10, 32), {}, PROBLEMS),
        (bench.channels(30, 32), {}, PROBLEMS),
        (ordinary, {"surface": "reflect"}, {"practical": {"surface": "practical"}}),
    ):
        for name, options in others.items():
            # The two take turns, so that a machine whose speed wanders slows both alike.
            turns = [
                [bench.timed_solve(channels, 1, **each)[0] for each in (options, plain)]
                for _ in range(bench.draws(TURNS))
            ]
            seconds, ratio = median(own for own, _ in turns), median(own / usual for own, usual in turns)
            row = {"M": channels.F.shape[1], "Draws": len(channels), "Problem": name}
            rows.append(row | {"ms per draw": 1e3 * seconds / len(channels), "Times the sum rate's": ratio})
    return Section("problems", "The other problems against the sum rate, by fast", rows)
