"""Thousands of awkward draws: nothing may crash, turn NaN or be called feasible falsely."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from starnet.benchmarks.bench import SEED, Bench
from starnet.core.status import Status
from starnet.experiments.machine import silenced
from starnet.experiments.report.page import Section
from starnet.system.channels import Channels, watts
from starnet.system.channels.scenario import Scenario
from starnet.system.physics.allocation import TOLERANCE
from starnet.system.results.solution import Solution

GROUPS = 100
# One draw of each awkward kind, and an ordinary one.
SMOKE_DRAWS = 6
ACTIVE_POWER, ACTIVE_NOISE = 1e-2, 1e-12


class Case(NamedTuple):
    """The first `draws` of each group, or of only one group in `every`."""

    draws: int
    every: int
    options: dict[str, Any]


RUNS = {
    "fast": Case(100, 1, {}),
    "paper": Case(10, 1, {"method": "paper"}),
    "learned": Case(20, 1, {"method": "learned"}),
    **{name: Case(20, 2, {"objective": name}) for name in ("min-power", "max-min", "energy-efficiency")},
    **{name: Case(20, 2, {"surface": name}) for name in ("active", "active-reflect", "practical", "ts")},
    "max-min, active, SDMA": Case(20, 4, {"objective": "max-min", "surface": "active", "access": "sdma"}),
    "min-power, ts, 2 bits": Case(20, 10, {"objective": "min-power", "surface": "ts", "bits": 2, "effort": "low"}),
    "own objective": Case(20, 10, {"objective": lambda rates, watts: rates.log1p().sum(-1) - watts, "effort": "low"}),
}


def awkward_channels(group: int, draws: int, most_elements: int = 64) -> Channels:
    """One size for the group: M log-uniform from 2, N from 1 to 8. Each draw has its own power, from 10 to 50 dBm, and
    its own minimum rates, from 0 to 2. Half of the draws have zero, duplicated or pure line-of-sight channels."""
    random = np.random.default_rng([SEED, group])
    elements = round(2 * (most_elements / 2) ** random.random())
    scenario = Scenario(elements=elements, antennas=int(random.integers(1, 9)))
    channels = scenario.draw(draws, group)
    sight = scenario.replace(incoming_rician_db=300, outgoing_rician_db=300).draw(draws, group)
    F, g = channels.F.clone(), channels.g.clone()
    g[0::10, 4] = 0
    g[1::10, 1] = g[1::10, 0]
    g[2::10, 6] = g[2::10, 3]
    F[3::10], g[3::10] = sight.F[3::10], sight.g[3::10]
    F[4::20] = 0
    F[14::20, : elements // 2] = 0
    # Most draws ask for little, or nearly all would be infeasible and test nothing further.
    ceiling = random.choice([0, 0.1, 0.1, 0.5, 2], (draws, 1))
    min_rate = ceiling * random.uniform(-0.2, 1.2, g.shape[:2]).clip(0, 1)
    return replace(channels, F=F, g=g, p_max_dbm=random.uniform(10, 50, draws), min_rate=min_rate)  # type: ignore[arg-type]


def falsely_feasible(channels: Channels, solution: Solution) -> int:
    """Judged afresh from the paper's SINR of every decoder j for every message k, not by the package's own rates."""
    surface, cluster = solution.settings["surface"], solution.cluster
    assert cluster is not None
    through = channels.g.conj() * solution.theta.take_along_dim(channels.side[..., None], 1)
    combined = through @ channels.F + (0 if channels.direct is None else channels.direct.conj())
    received = (combined @ solution.w.mT).abs().square()
    noise = watts(channels.noise_dbm)[:, None, None]
    if surface.startswith("active"):
        noise = noise + ACTIVE_NOISE * through.abs().square().sum(-1, keepdim=True)
    sent, time = solution.w.abs().square().sum(-1), 1.0
    if solution.time_share is not None:
        transmitted = torch.zeros_like(sent).scatter(1, cluster, channels.side.double())
        received = received * (transmitted[:, None] == channels.side[..., None])
        sent = torch.maximum((sent * transmitted).sum(1), (sent * (1 - transmitted)).sum(1))[:, None]
        time = solution.time_share.gather(1, channels.side) / solution.time_share.sum(1, keepdim=True)  # type: ignore[assignment]
    own = received.gather(2, cluster[..., None])
    others = received.scatter(2, cluster[..., None], 0).sum(-1, keepdim=True) + noise
    mates = cluster[:, :, None] == cluster[:, None, :]
    after = solution.order[:, :, None] - solution.order[:, None, :]
    uncancelled = ((mates & (after > 0)) * solution.rho[..., None]).sum(1, keepdim=True)
    sinr = own * solution.rho[:, None] / (own * uncancelled + others)
    rates = time * torch.log2(1 + torch.where(mates & (after >= 0), sinr, torch.inf).amin(1))
    errors = [
        (channels.min_rate - rates).amax(1),
        (rates.sum(1) - solution.sum_rate).abs(),
        sent.sum(1) / watts(channels.p_max_dbm) - 1,
        _hardware_error(channels, solution),
        ((mates * solution.rho[:, None]).sum(-1) - 1).abs().amax(1),
    ]
    return int((solution.feasible & ~(torch.stack(errors) <= TOLERANCE).all(0)).sum())


def _hardware_error(channels: Channels, solution: Solution) -> Tensor:
    """[B], at the surfaces' default constants."""
    surface, theta = solution.settings["surface"], solution.theta
    energy = theta.abs().square()
    if surface.startswith("active"):
        arriving = (solution.w @ channels.F.mT).abs().square().sum(1) + ACTIVE_NOISE
        return (energy.sum(1) * arriving).sum(1) / ACTIVE_POWER - 1
    if surface == "practical":
        amplitude = 0.2 + 0.8 * (((theta[:, 0].angle() - 0.43 * math.pi).sin() + 1) / 2) ** 1.6
        return ((theta[:, 0].abs() - amplitude).abs() + energy[:, 1]).amax(1)
    return (energy - 1).abs().amax((1, 2)) if surface == "ts" else (energy.sum(1) - 1).abs().amax(1)


def suited(channels: Channels, options: dict[str, Any]) -> Channels:
    """The draws, changed only as far as the options need."""
    if options.get("objective") == "min-power":
        channels = replace(channels, min_rate=channels.min_rate.index_fill(1, torch.tensor(0), 0.05))
    return (
        replace(channels, side=0 * channels.side)
        if options.get("surface") in ("practical", "active-reflect")
        else channels
    )


def statuses(bench: Bench) -> Section:
    names = ["draws", *map(str, Status), "crashed", "NaN", "falsely feasible"]
    totals: dict[str, Counter[str]] = {name: Counter() for name in RUNS}
    notes = [" ".join(str(awkward_channels.__doc__).split())]
    for group in tqdm(range(1 if bench.smoke else GROUPS), disable=None, leave=False):
        channels = awkward_channels(group, 100, 4 if bench.smoke else 64)
        for name, (draws, every, options) in RUNS.items():
            if group % every:
                continue
            batch, total = suited(channels[: SMOKE_DRAWS if bench.smoke else draws], options), totals[name]
            total["draws"] += len(batch)
            try:
                with silenced("starnet"):
                    solution = bench.solve(batch, **options)
            except Exception as error:
                total["crashed"] += len(batch)
                notes.append(f"Group {group} crashed '{name}': {error!r}")
                continue
            total.update(map(str, solution.statuses))
            values = [value.reshape(len(batch), -1) for value in vars(solution).values() if isinstance(value, Tensor)]
            total["NaN"] += int((~torch.cat([value.isfinite() for value in values], 1)).any(1).sum())
            total["falsely feasible"] += falsely_feasible(batch, solution)
    rows = [{"run": run} | {name: total[name] for name in names} for run, total in totals.items()]
    return Section("robustness", "Statuses of awkward draws", rows, notes)
