"""Every name, argument and flag that release 0.2.0 added, called as its docs gave them. None may be removed."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

import starnet
from starnet.cli import build_parser

SCENARIO = starnet.Scenario(
    **{"elements": 4, "antennas": 2, "p_max_dbm": 45, "min_rate": 0.05, "direct_link": True, "users_per_cluster": 1},
    **{"cluster_centres": [(0, 25, 0), (0, 35, 0)], "sides": ["r", "t"], "cluster_spread": 1},
    **{"incoming_paths": 3, "outgoing_paths": 2, "direct_paths": 2},
    **{"element_correlation": 0.1, "antenna_correlation": 0.1},
)
READING = "--conjugate F,g --cluster-labels 1,2 --p-max-watts 1 --noise-watts 1e-9 --draws 2"
JUDGING = (
    "--plugin mine.py --surface active --bits 2 --access sdma --objective min-power --surface-power-dbm 1 "
    "--surface-noise-dbm -90 --min-amplitude 0.2 --phase-offset 1 --steepness 2 --amplifier-efficiency 0.5 "
    "--static-power-watts 1 --element-power-watts 0.01"
)


@pytest.fixture(scope="module")
def channels():
    return SCENARIO.draw(2)


@pytest.fixture(scope="module")
def solution(channels):
    return starnet.solve(channels, effort="low")


@pytest.mark.parametrize(
    "options",
    [
        {"surface": "practical", "min_amplitude": 0.3, "phase_offset": 1.0, "steepness": 1.5},
        {"surface": "active", "surface_power_dbm": 10, "surface_noise_dbm": -90},
        *({"surface": surface} for surface in ("active-reflect", "none", "random")),
        *({"access": access} for access in ("sdma", "tdma-equal")),
        *({"objective": objective} for objective in ("sum-rate", "min-power", "max-min")),
        {"objective": "energy-efficiency", "amplifier_efficiency": 0.5, "static_power_watts": 1.0},
        {"objective": "energy-efficiency", "element_power_watts": 0.01},
        {"objective": lambda rates, watts: rates.sum(-1) - 0.1 * watts},
        {"kernels": False},
    ],
    ids=lambda options: ", ".join(f"{key} {getattr(value, '__name__', value)}" for key, value in options.items()),
)
def test_the_options_of_solve(channels, options):
    solution = starnet.solve(channels, effort="low", **options)
    found = starnet.verify(channels, solution)
    assert isinstance(found, starnet.Verification)
    assert found.feasible.all()
    assert not found.faults
    assert not found.broken
    assert torch.allclose(found.objective, solution.objective)


def test_own_designs(channels, solution):
    design = {"w": solution.w, "theta": solution.theta, "rho": solution.rho, "order": solution.order}
    scored = starnet.score(channels=channels, **design, time_share=None, surface="es")
    assert torch.allclose(scored.sum_rate, solution.sum_rate)
    for answer in ((solution.w, solution.theta), (solution.w, solution.theta, solution.rho), solution):
        assert torch.allclose(starnet.solve(channels, method=lambda _, it=answer: it).sum_rate, solution.sum_rate)
    for start in (solution, (solution.w, solution.theta), lambda _: (solution.w, solution.theta)):
        assert (starnet.solve(channels, start=start, effort="low").sum_rate > 0.999 * solution.sum_rate).all()
    over = starnet.solve(channels, method=lambda _: (2 * solution.w, solution.theta))
    assert over.statuses == [starnet.Status.INFEASIBLE] * 2
    assert [fault.partition(":")[0] for fault in over.faults] == ["draw 0", "draw 1"]
    assert over[1].faults[0].startswith("draw 0: ")
    assert sorted(starnet.verify(channels, over).broken) == [0, 1]


def test_records_and_files(channels, solution, tmp_path):
    assert SCENARIO.positions(draws=2, seed=0, first=0).shape == (2, 2, 3)
    alone = starnet.Channels(channels.F, channels.g, None, [0, 1], 30, -90, 0, cascaded=True)
    assert (alone.cluster.tolist(), alone.cascaded) == ([[0, 1]] * 2, True)
    assert solution.plot(draw=1, channels=channels, scenario=SCENARIO, seed=0).axes
    starnet.save_channels(channels, tmp_path / "c.npz")
    options = {"conjugate": "F", "cluster_labels": "1,1", "p_max_watts": 1, "noise_watts": 1e-12, "draws": 1}
    read = starnet.load_channels(tmp_path / "c.npz", **options)
    assert torch.equal(read.F, channels.F[:1].conj())
    assert (read.p_max_dbm.tolist(), read.cluster.tolist()) == ([30], [[0, 0]])


def test_gradients(channels, solution):
    budget = torch.tensor(45.0, requires_grad=True)
    starnet.solve(replace(channels, p_max_dbm=budget), effort="low", differentiable=True).objective.sum().backward()
    assert budget.grad > 0
    problem, point = starnet.Problem.from_channels(channels), solution.point(channels).normalised()
    assert torch.allclose(starnet.allocation_at(problem, point).sum_rate, solution.sum_rate)
    assert starnet.allocation_at(problem, point).loss.shape == (2,)
    assert starnet.Unrolled(rounds=0, surface="es")(problem, point)[1].feasible.all()
    assert starnet.GradientWarning([1], "a reason").draws == [1]


def test_evaluate_and_train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("released_plugin.py").write_text("def weakest(rates, watts):\n    return rates.amin(-1)\n")
    schemes = [{"effort": "low", "objective": "released_plugin.weakest"}]
    config = {"experiments": [{"name": "power", "vary": {"p_max_dbm": range(40, 41)}, "schemes": schemes}]}
    keywords = {"draws": 2, "workers": None, "scheduler": None, "plugins": ["released_plugin.py"], "tell": print}
    results = starnet.evaluate(config=config, out="sweep", **keywords)
    assert (len(results.draws), len(results.summary), len(results.claims), results.report.exists()) == (2, 1, 0, True)

    small = {"scenario": {"elements": 4}, "network": {"layers": 2, "width": 8, "draft_layers": 1}}
    trained = starnet.train(config=small, out="run", steps=1, batch_size=2, validation_draws=2)
    assert trained.scores
    assert type(starnet.load_network(path=trained.weights, module=None)) is type(trained.network)


@pytest.mark.parametrize(
    "command",
    [
        f"inspect a.mat b.mat {READING} {JUDGING}",
        f"solve a.mat b.mat -o s.npz --no-kernels {READING} {JUDGING}",
        f"verify a.mat b.mat s.npz {READING} {JUDGING}",
        "config",
        "config paper/power --out here",
        "train --config t.yaml --plugin mine.py",
        "evaluate --config e.yaml --plugin mine.py --export-channels",
        "evaluate --config e.yaml --export-channels npz",
        "benchmark --suite gradients",
        "benchmark --suite device",
        "benchmark --only methods --baseline ../release",
    ],
    ids=lambda command: command[:40],
)
def test_flags(command):
    assert build_parser().parse_args(command.split()).command == command.split()[0]
