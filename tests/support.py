"""Scenarios and checks that several test files share."""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from starnet import Problem, Scenario, Surface, TwoLayer
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.conic.step import Step
from starnet.solvers.starts import random_start

ROOT = Path(__file__).parent.parent
SMALL = Scenario(elements=4, antennas=2, cluster_centres=[(0, 25, 0), (0, 35, 0)], users_per_cluster=2, sides=[0, 1])
GENERAL = Scenario(
    elements=6,
    antennas=3,
    users_per_cluster=[3, 2, 1],
    sides=[0, 1, 0, 1, 1, 0],
    min_rate=[0.1, 0, 0.3, 0.2, 0, 0.5],
    weights=[1, 0.5, 2],
    direct_link=True,
)
ONE_CLUSTER = SMALL.replace(cluster_centres=[(0, 25, 0)], sides=0)


def rates_by_definition(channels, solution, draw):
    """The paper's SINR of every decoder for every message, in loops."""
    F, g, side = (getattr(channels, key)[draw].numpy() for key in ("F", "g", "side"))
    cluster = (channels if solution.cluster is None else solution).cluster[draw].numpy()
    w, theta, rho, order = (getattr(solution, key)[draw].numpy() for key in ("w", "theta", "rho", "order"))
    noise, users = 10 ** ((float(channels.noise_dbm[draw]) - 30) / 10), range(len(g))
    shared, active = solution.time_share is not None, solution.settings.get("surface", "").startswith("active")
    surface_noise = 10 ** ((solution.settings["surface_noise_dbm"] - 30) / 10) if active else 0
    rates = []
    for k in users:
        mates = [j for j in users if cluster[j] == cluster[k]]
        uncancelled = sum(rho[j] for j in mates if order[j] > order[k])
        others = {cluster[j] for j in users if cluster[j] != cluster[k] and (not shared or side[j] == side[k])}
        sinrs = []
        for j in (j for j in mates if order[j] >= order[k]):
            h = g[j].conj() @ np.diag(theta[side[j]]) @ F
            h = h if channels.direct is None else h + channels.direct[draw, j].numpy().conj()
            own = abs(h @ w[cluster[k]]) ** 2
            all_noise = noise + surface_noise * sum(abs(g[j] * theta[side[j]]) ** 2)
            sinrs.append(own * rho[k] / (own * uncancelled + sum(abs(h @ w[c]) ** 2 for c in others) + all_noise))
        rates.append(np.log2(1 + min(sinrs)) * (float(solution.time_share[draw, side[k]]) if shared else 1))
    return np.array(rates)


def assert_rates_achieved(channels, solution):
    """Every draw is feasible, and its vectors really give the stated rate."""
    assert solution.feasible.all()
    for draw in range(len(channels)):
        rates = rates_by_definition(channels, solution, draw)
        weights = channels.weight[draw][channels.cluster[draw]].numpy()
        assert abs(rates @ weights - float(solution.sum_rate[draw])) < 1e-8
        assert (rates >= channels.min_rate[draw].numpy() - 1e-6).all()


def assert_achieved(channels, solution):
    """That, within the power budget and on a lossless surface."""
    assert_rates_achieved(channels, solution)
    if solution.time_share is None:
        assert (solution.w.abs().square().sum((1, 2)) <= 10 ** ((channels.p_max_dbm - 30) / 10) * (1 + 1e-9)).all()
        assert (solution.theta.abs().square().sum(1) - 1).abs().max() < 1e-9


def launch(*arguments, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **(quiet | options))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def random_starts(channels):
    """The problem, and one random point for each draw."""
    problem = Problem.from_channels(channels)
    return problem, random_start(problem, Surface(), 1, 0).map(lambda value: value[:, 0])


def record_passive_steps(channels):
    """Algorithm 2's steps from real runs, shuffled and without their hints."""
    recorded = []

    def recording(step):
        recorded.extend([replace(step, hint=None)] if step.soft else [])
        return NativeBackend(1e-4)(step)

    TwoLayer(recording)(*random_starts(channels))
    steps = Step.concatenate(recorded)
    return steps[torch.randperm(len(steps), generator=torch.Generator().manual_seed(7))]
