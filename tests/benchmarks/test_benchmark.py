import re

import pandas as pd
import pytest
import torch

from starnet import Problem, Scenario, solve
from starnet.benchmarks import device, peer, robustness
from starnet.benchmarks.device import crossing
from starnet.kernels import runtime
from tests.support import ROOT


def table(folder, name):
    assert f'id="{name}"' in (folder / "index.html").read_text(encoding="utf-8")
    return pd.read_csv(folder / f"{name}.csv")


def test_the_contenders_for_speed_reach_the_same_rate_and_their_ratios_follow_from_their_times(tmp_path, run):
    assert run("benchmark", "--smoke", "--only", "methods,steps,batch,elements", "--out", tmp_path)[0] == 0
    methods, steps = table(tmp_path, "methods").set_index("Method"), table(tmp_path, "steps")
    assert methods["Share of high effort"].str.rstrip("%").astype(float).between(95, 100.1).all()
    times = methods["ms per draw"]
    assert list(methods["Times faster than paper"]) == pytest.approx(list(times["paper"] / times), rel=0.02)
    native = steps["ms per step"].where(steps.Solver == "native").ffill()
    assert list(steps["Times native"]) == pytest.approx(list(steps["ms per step"] / native), rel=0.02)
    assert (table(tmp_path, "batch") > 0).all(axis=None)
    assert (table(tmp_path, "elements") > 0).all(axis=None)


def test_the_peer_is_given_the_same_objective_and_its_true_gradient():
    channels = Scenario(elements=5, **peer.SCENARIO).draw(1, warn=False)
    solution = solve(channels, surface="reflect", effort="low")
    rate, point = peer._WeightedSumRate(Problem.from_channels(channels)), solution.point(channels)
    beams, theta = point.beams[0].numpy().ravel().view(float), point.theta[0, 0].numpy()
    assert -rate.cost(beams, theta) == pytest.approx(solution.sum_rate.item())
    change, turn = beams[::-1], 1j * theta[::-1]
    up, down = (rate.cost(beams + step * change, theta + step * turn) for step in (1e-7, -1e-7))
    by_beams, by_theta = rate.gradient(beams, theta)
    assert by_beams @ change + (by_theta.conj() @ turn).real == pytest.approx((up - down) / 2e-7, rel=1e-4)


def test_the_robustness_suite_counts_each_kind_of_ending(tmp_path, run, monkeypatch):
    def overspending(channels):
        solution = solve(channels)
        return 2 * solution.w, solution.theta

    cases = {"sound": {}, "overspending": {"method": overspending}, "crashing": {"method": lambda channels: 1 / 0}}
    monkeypatch.setattr(robustness, "RUNS", {name: robustness.Case(6, 1, options) for name, options in cases.items()})
    assert run("benchmark", "--suite", "robustness", "--smoke", "--out", tmp_path)[0] == 0
    counts = table(tmp_path, "robustness").set_index("run")
    assert counts.solved["sound"] > 0
    assert (counts.infeasible["overspending"], counts.crashed.tolist()) == (6, [0, 0, 6])


def test_the_cpu_passes_the_device_check(tmp_path, run):
    status, printed, _ = run("benchmark", "--suite", "device", "--smoke", "--out", tmp_path)
    assert (status, "2 of 2 passed" in printed) == (0, True)


def test_a_version_is_compared_with_another(tmp_path, run):
    status, printed, _ = run("benchmark", "--only", "release", "--baseline", ROOT, "--smoke", "--out", tmp_path)
    assert (status, "Share of its rate: 100.00%" in printed) == (0, True)
    assert run("benchmark", "--only", "release", "--out", tmp_path)[0] == 2


def test_a_device_that_disagrees_or_crashes_fails_the_check(tmp_path, run, monkeypatch):
    answers = iter([1.0, 1.1])
    checks = {"start hopeful": lambda channels: torch.tensor(next(answers)), "start hopeless": lambda channels: 1 / 0}
    monkeypatch.setattr(device, "CHECKS", checks)
    status, printed, _ = run("benchmark", "--suite", "device", "--smoke", "--out", tmp_path)
    report = printed.partition("paste this")[2]
    assert (status, "0 of 2 passed" in report, "ZeroDivisionError" in report) == (1, True, True)


def test_the_default_reaches_the_exact_answers(run, tmp_path):
    status, printed, _ = run("benchmark", "--suite", "optimality", "--smoke", "--out", tmp_path)
    worst = [float(share) for share in re.findall(r"Worst: ([\d.]+)%", printed)]
    assert (status, len(worst)) == (0, 4)
    assert all(99.5 < share < 100.01 for share in worst)


@pytest.mark.parametrize(
    ("ratios", "size"), [([8, 2, 0.5], 128), ([0.9, 0.5, 0.2], 16), ([4, 2, 1.1], None), ([0.9, 4, 0.25], 128)]
)
def test_the_break_even_size_lies_where_the_device_wins_for_good(ratios, size):
    assert crossing([16, 64, 256], ratios) == pytest.approx(size)


def test_the_device_suite_says_how_to_set_the_break_even_size(run, tmp_path):
    with runtime.standing_in():
        status, printed, _ = run("benchmark", "--suite", "device", "--only", "break-even", "--smoke", "--out", tmp_path)
    assert status == 0
    assert re.search(r"STARNET_GPU_BREAK_EVEN=(inf|\d+)", printed)
