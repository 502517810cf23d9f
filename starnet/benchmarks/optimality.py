"""How near the default of `fast` comes to the optimum, on varied problems and on those with an exact answer."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starnet.benchmarks.bench import SEED, Bench
from starnet.core.status import Status
from starnet.experiments.machine import silenced
from starnet.experiments.report.page import Row, Section
from starnet.system.channels import Channels
from starnet.system.channels.scenario import Scenario
from starnet.system.physics.problem import Problem
from starnet.system.physics.rates import combined_channels
from starnet.system.results.solution import Solution
from starnet.system.surfaces import Surface, make_surface

DRAWS = 4
# For each kind of problem: the options of `solve`, and how many scenarios are drawn.
KINDS: dict[str, tuple[dict[str, Any], int]] = {
    **{name: ({"objective": name}, 40) for name in ("sum-rate", "min-power", "max-min", "energy-efficiency")},
    "active": ({"surface": "active"}, 16),
    **{f"{bits} bit{'s' * (bits > 1)}": ({"bits": bits}, 12) for bits in (1, 2, 3)},
}
LONGER_RUNS: tuple[dict[str, Any], ...] = (
    {"effort": "high", "seed": 1},
    {"effort": "high", "start": "random", "seed": 2},
)
RICIAN_DB = ("rayleigh", 3, 10, 20, 30, "los")


def varied_scenario(index: int, **fixed: Any) -> Scenario:
    rng = np.random.default_rng([SEED, index])

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    antennas = pick(1, 2, 4, 4, 8)
    angles = rng.uniform(0, 2 * math.pi, min(pick(1, 2, 3, 4), antennas + 1))
    keys = {
        "elements": pick(4, 8, 16, 32, 64),
        "antennas": antennas,
        "cluster_centres": [(9 * math.cos(angle), 30 + 9 * math.sin(angle), 0) for angle in angles],
        "users_per_cluster": pick(1, 2, 3),
        "sides": "auto",
        "incoming_rician_db": pick(*RICIAN_DB),
        "outgoing_rician_db": pick(*RICIAN_DB),
        "direct_link": pick(False, True),
        "direct_blockage_db": pick(0, 15, 30),
        "p_max_dbm": pick(20, 30, 40, 50, 70),
        "min_rate": pick(0.05, 0.1, 0.5, 1.0, 3.0),
    }
    return Scenario(**keys | fixed)


def merits(solution: Solution) -> Tensor:
    """[B]: the objective on a scale on which ratios mean something and more is better; 0 if infeasible."""
    assert solution.objective is not None
    in_dbm = solution.settings["objective"] == "min-power"
    return (10 ** (-solution.objective / 10) if in_dbm else solution.objective).where(solution.feasible, 0)


def shares_of_longer_runs(bench: Bench, channels: Channels, options: dict[str, Any]) -> tuple[Tensor, Solution]:
    """For the draws that any run finds feasible: the default's share of the best. Also the default's solution."""
    found = bench.solve(channels, **options)
    runs = [found, bench.solve(channels, **options, effort="high", start=found)]
    best = torch.stack(
        [merits(run) for run in (*runs, *(bench.solve(channels, **options | run) for run in LONGER_RUNS))]
    )
    return (best[0] / best.amax(0))[best.amax(0) > 0], found


def _row(name: str, shares: Tensor) -> Row:
    figures = {"Median": shares.median(), "Mean": shares.mean(), "5th percentile": shares.quantile(0.05)}
    figures["Worst"] = shares.min()
    return {"Problem": name, "Draws": len(shares)} | {key: f"{value:.2%}" for key, value in figures.items()}


def against_longer_runs(bench: Bench) -> Section:
    rows = []
    for name, (options, scenarios) in list(KINDS.items())[: 1 if bench.smoke else None]:
        with silenced("starnet"):
            batches = (varied_scenario(index).draw(DRAWS, index) for index in range(bench.draws(scenarios)))
            shares, found = zip(*(shares_of_longer_runs(bench, each, options) for each in batches), strict=True)
        every, status = torch.cat(shares), torch.cat([each.status for each in found])
        row = _row(name, every[every > 0]) | {"Wrongly infeasible": int((every == 0).sum())}
        rows.append(row | {"Iteration limit": int((status == Status.ITERATION_LIMIT).sum())})
    note = (
        "Shares of the best of four runs: the default, high effort from its result, and high effort from two other "
        "sets of starts. For least power it is the best power over the default's. Draws that no run finds feasible are "
        "left out, and those that only the default does not are counted apart."
    )
    return Section("varied", "The default against far longer runs", rows, [note])


def best_discrete_rate(channels: Channels, surface: Surface) -> Tensor:
    """For one user on a reflecting surface, by trying every θ with its matched filter."""
    problem, levels = Problem.from_channels(channels), 2 ** int(surface.bits or 1)
    steps = torch.tensor(list(itertools.product(range(levels), repeat=problem.elements)), dtype=torch.float64)
    theta = surface.project(torch.exp(2j * math.pi * steps / levels)[:, None].expand(-1, 2, -1))
    combined = combined_channels(problem.with_start_axis(), theta[None].expand(len(problem), -1, -1, -1))
    return torch.log2(1 + combined.abs().square().sum((2, 3)).amax(1))


def least_power_by_duality(channels: Channels, theta: Tensor) -> Tensor:
    """In watts, for fixed coefficients and a beam for each user, from the fixed point of the dual uplink:

    λ_k = 1 / ((1 + 1/γ_k) h_k (I + Σ_j λ_j h_jᴴ h_j)⁻¹ h_kᴴ), here with user k's own term moved out, which is faster.
    """
    problem = Problem.from_channels(channels)
    h, target = combined_channels(problem, theta), torch.exp2(problem.min_rate) - 1
    multipliers, others = torch.zeros_like(target), 1 - torch.eye(problem.users)
    for _ in range(500):
        weighted = h.mH[:, None] * (multipliers[:, None] * others)[:, :, None]
        covariance = torch.eye(problem.antennas) + weighted @ h[:, None]
        multipliers = target / (h * torch.linalg.solve(covariance, h.conj()[..., None])[..., 0]).sum(-1).real
    return problem.in_watts(multipliers.sum(-1))


def exact_shares(bench: Bench, index: int) -> Iterator[tuple[str, Tensor]]:
    one_user = {"cluster_centres": [(3, 24, 0)], "cluster_radius": 3, "users_per_cluster": 1, "min_rate": 0}
    channels = varied_scenario(index, antennas=1, **one_user).draw(DRAWS, index)
    problem = Problem.from_channels(channels)
    amplitude = (problem.outgoing[:, 0] * problem.incoming[..., 0]).abs().sum(1)
    amplitude = amplitude + (0 if problem.direct is None else problem.direct.abs().flatten())
    yield "one user, in closed form", bench.solve(channels).sum_rate / torch.log2(1 + amplitude.square())

    for (bits, elements), name in zip(((1, 12), (2, 7), (3, 5)), ("practical", "reflect", "practical"), strict=True):
        channels = varied_scenario(index, elements=elements, **one_user).draw(DRAWS, index)
        rate = bench.solve(channels, surface=name, bits=bits).sum_rate
        yield (
            "one user, 1 to 3 bits, by exhaustive search",
            rate / best_discrete_rate(channels, make_surface(name, bits)),
        )

    keys = {"antennas": 4, "users_per_cluster": 1, "direct_link": True, "direct_blockage_db": 15, "p_max_dbm": 90}
    channels = varied_scenario(index, min_rate=(1, 4, 10)[index % 3], **keys).draw(DRAWS, index)
    found = bench.solve(channels, objective="min-power")
    least = least_power_by_duality(channels, found.theta)
    yield (
        "least power for the returned θ, by duality",
        (least / found.w.abs().square().sum((1, 2))).where(found.feasible, 0),
    )


def against_exact_answers(bench: Bench) -> Section:
    shares: dict[str, list[Tensor]] = {}
    with silenced("starnet"):
        for index in range(bench.draws(24)):
            for name, found in exact_shares(bench, index):
                shares.setdefault(name, []).append(found)
    return Section(
        "exact", "The default against exact answers", [_row(name, torch.cat(each)) for name, each in shares.items()]
    )
