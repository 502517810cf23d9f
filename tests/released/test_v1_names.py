"""Every name, argument and flag of release 0.1.0, called as its docs/api.md gave them. None may be removed."""

import dataclasses

import pytest
import torch

import starnet
from starnet.cli import build_parser

SCENARIO = {
    "elements": 4,
    "antennas": 2,
    "element_rows": 2,
    "antenna_rows": 1,
    "p_max_dbm": 45,
    "noise_dbm": -90,
    "base_station": (0, 0, 20),
    "surface_position": (0, 30, 20),
    "cluster_centres": [(0, 25, 0), (0, 35, 0)],
    "cluster_radius": 5,
    "users_per_cluster": [2, 1],
    "sides": ["r", "t"],
    "min_rate": 0.05,
    "weights": [1, 2],
    "path_loss_at_1m_db": -30,
    "incoming_exponent": 2.2,
    "outgoing_exponent": 2.2,
    "incoming_rician_db": 3,
    "outgoing_rician_db": 3,
    "direct_link": True,
    "direct_exponent": 3.5,
    "direct_rician_db": 3,
    "direct_blockage_db": 20,
}
CHANNEL_KEYS = ("F", "g", "cluster", "side", "p_max_dbm", "noise_dbm", "min_rate", "direct", "weight")
SOLUTION_KEYS = ("w", "theta", "rho", "order", "rates", "sum_rate", "feasible", "status", "sdp_solves", "cluster")
SOLUTION_KEYS += ("time_share", "history", "seconds", "settings")
READING = "--map F=G --axes F=MNB --g-conjugated --clusters 2 --side r --p-max-dbm 1 --noise-dbm -9 --min-rate 0"


@pytest.fixture(scope="module")
def channels():
    return starnet.Scenario(**SCENARIO).draw(draws=2, seed=1, first=1)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fast", "start": "random", "effort": "high", "seed": 3, "device": "cpu", "batch_size": 1},
        {"method": "Paper", "start": "heuristic", "backend": "native", "surface": "split", "rate_margin": 0.01},
        {"method": "paper", "start": "learned", "surface": "reflect", "checkpoint": None, "effort": "low"},
        {"method": "learned", "effort": "high", "device": "auto", "progress": True},
        *({"method": "paper", "beams": beams} for beams in ("zf", "mrt", "random")),
        *({"method": "paper", "order": order} for order in ("combined", "random", "exhaustive")),
        *({"surface": surface, "effort": "low", "bits": 2} for surface in ("es", "ms", "ts", "coupled")),
        {"surface": "ms", "rounded": True, "beams": "optimised", "order": "equivalent", "start": None},
    ],
    ids=str,
)
def test_the_options_of_solve(channels, options):
    solution = starnet.solve(channels=channels, **options)
    found = starnet.verify(channels=channels, solution=solution)
    assert found.faults == []
    assert found.feasible.all()
    assert not found.outage.any()
    assert torch.allclose(found.rates, solution.rates)
    assert torch.allclose(found.sum_rate, solution.sum_rate)


def test_records_and_files(channels, tmp_path):
    values = [getattr(channels, key) for key in CHANNEL_KEYS]
    assert torch.equal(
        starnet.Channels(*values)[1].g, starnet.Channels(**dict(zip(CHANNEL_KEYS, values, strict=True))).g[1:]
    )
    assert not torch.equal(starnet.estimate(channels=channels, error=0.1, seed=1, first=2).F, channels.F)
    starnet.save_channels(channels=channels, path=tmp_path / "c.npz")
    told = []
    options = {"map": "F=F", "axes": {"F": "BMN"}, "g_conjugated": True, "side": "rrt", "p_max_dbm": 40}
    read = starnet.load_channels(path=tmp_path / "c.npz", tell=told.append, noise_dbm=-80, min_rate=0, **options)
    assert told
    assert torch.equal(read.g, channels.g.conj())
    starnet.save_channels(dataclasses.replace(channels, weight=None), str(tmp_path / "c.mat"))
    assert starnet.load_channels(str(tmp_path / "c.mat"), clusters=1).weight.shape == (2, 1)

    solution = starnet.solve(channels, effort="low")
    starnet.save_solution(
        solution=starnet.Solution(*(getattr(solution, key) for key in SOLUTION_KEYS)), path=tmp_path / "s.pt"
    )
    assert torch.equal(starnet.load_solution(path=tmp_path / "s.pt")[0].w, solution.w[:1])
    names = ["SOLVED", "ITERATION_LIMIT", "STEP_FAILED", "INFEASIBLE"]
    assert [starnet.Status[name] for name in names] == [0, 1, 2, 3]
    assert (solution.status == starnet.Status.SOLVED).all()
    assert issubclass(starnet.InputError, ValueError)


def test_modules(channels):
    problem = starnet.Problem.from_channels(channels=channels)
    starts = starnet.load_network(path=None)(problem=problem, count=2, draft=True)
    fast = starnet.FastSolver(effort="low")(problem=problem, starts=starts)
    point = starnet.Point(beams=fast.point.beams, theta=fast.point.theta)
    allocation = starnet.allocation_at(problem=problem, point=point, order=fast.order)
    assert torch.allclose(allocation.shares, fast.shares)
    assert (fast.status == 0).all()
    assert (
        allocation.feasible & (allocation.load <= 1).all(1) & (allocation.sum_rate >= allocation.rates.sum(1))
    ).all()
    for algorithm in (starnet.ActiveBeamforming, starnet.PassiveBeamforming):
        stage = algorithm(backend="native", tolerance=1e-2, max_iterations=3)(
            problem=problem, point=point, allocation=allocation
        )
        assert stage.point.theta.shape == point.theta.shape
        assert torch.equal(stage.iterations, stage.sdp_solves)
        assert stage.history.shape[1] == stage.iterations.max() + 1
        assert algorithm(max_iterations=1)(problem, stage.point, allocation, hint=stage.hint).iterations.max() == 1
    still = starnet.PassiveBeamforming()
    still.step_size = 0.0
    assert still(problem, point, allocation).iterations.max() < stage.iterations.min()
    inner = starnet.TwoLayer(max_inner=1).inner_layer(problem, point, allocation.order, starnet.Surface(), True)
    assert (inner.iterations == 1).all()
    outcome = starnet.TwoLayer(backend="native", tolerance=1e-2, max_inner=2, max_outer=2)(problem=problem, start=point)
    assert (outcome.history[:, -1] >= allocation.sum_rate - 1e-9).all()
    assert (outcome.sdp_solves > 0).all()
    assert outcome.time_share is None
    assert outcome.order.shape == outcome.shares.shape == (len(outcome.status), 3)
    unrolled = starnet.Unrolled(rounds=1, active_steps=1, epsilons=(0.9,), backend="native", accuracy=1e-6)
    moved, reached = unrolled(problem=problem, start=outcome.point)
    assert torch.equal(reached.sum_rate, starnet.allocation_at(problem, moved).sum_rate)


def test_a_users_surfaces(channels):
    class Even(starnet.Surface):
        name = "released-even"
        restricted = True

        def project(self, theta):
            return self.nearest_phase(theta) / 2**0.5

    class Forward(starnet.Surface):
        name = "released-forward"

        def sides(self, elements, device):
            return (torch.arange(2, device=device) == 1)[:, None].expand(2, elements)

    even = starnet.solve(channels, surface="released-even", bits=3, effort="low")
    assert even.feasible.all()
    assert (even.theta.abs().square() - 0.5).abs().max() < 1e-9
    for method in ("fast", "paper", "learned"):
        assert starnet.solve(channels, surface="released-forward", method=method).theta[:, 0].abs().max() == 0


@pytest.mark.parametrize(
    "command",
    [
        "channels --output c.npz --draws 2 --elements 4 --antennas 2 --p-max-dbm 30 --seed 1 --config s.yaml",
        "solve c.npz --output s.npz --method PAPER --backend cvxpylayers --start learned --effort low --surface es "
        f"--bits 2 --rate-margin 0.1 --checkpoint w.pt --seed 1 --device cpu --batch-size 2 {READING}",
        f"verify c.npz s.npz --surface ms --bits 2 {READING}",
        "train --config t.yaml --out runs",
        "evaluate --config e.yaml --out runs --draws 2 --workers 2",
        "evaluate --config e.yaml --scheduler tcp://127.0.0.1:1",
        "benchmark --out runs --suite robustness --device cpu --threads 2 --smoke",
        "benchmark --suite speed",
    ],
)
def test_flags(command):
    assert build_parser().parse_args(command.split()).command == command.split()[0]


def test_one_draw_scores_many_points(channels):
    problem = starnet.Problem.from_channels(channels[0])
    points = starnet.load_network()(problem, count=3).map(lambda value: value[0])
    each = [starnet.allocation_at(problem, points[index]).sum_rate for index in range(3)]
    assert torch.allclose(starnet.allocation_at(problem, points).sum_rate, torch.cat(each))
