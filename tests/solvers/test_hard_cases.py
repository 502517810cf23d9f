"""`fast` where the problem is badly conditioned or discrete, against exact answers and against longer runs."""

from dataclasses import replace

import pytest
import torch

from starnet import Problem, Scenario, Status, score, solve
from starnet.solvers.fast import efforts
from starnet.system.physics.rates import combined_channels
from tests.support import ONE_CLUSTER, SMALL

RANK_ONE = Scenario(elements=24, incoming_rician_db=30, outgoing_rician_db="los")
HIGH_SINR = Scenario(
    elements=16,
    cluster_centres=[(3, 20, 0), (-4, 22, 0), (6, 25, 0), (-8, 18, 0)],
    users_per_cluster=1,
    sides=0,
    incoming_rician_db="los",
    direct_link=True,
    direct_blockage_db=20,
    min_rate=10,
    p_max_dbm=80,
)
LEAST_POWER = {"surface": "reflect", "objective": "min-power"}


def test_a_link_of_nearly_rank_one_is_solved_to_convergence():
    channels = RANK_ONE.draw(4)
    found, low = solve(channels), solve(channels, effort="low")
    assert found.statuses == [Status.SOLVED] * 4
    assert (solve(channels, start=found, effort="high").sum_rate < 1.001 * found.sum_rate).all()
    assert found.sum_rate.mean() > 0.99 * solve(channels, effort="high", seed=1).sum_rate.mean()
    assert low.sum_rate.mean() > 0.9 * found.sum_rate.mean()


def test_a_draw_that_runs_out_of_iterations_says_so(monkeypatch):
    once = efforts.Stage(4, 0.01, tolerance=1e-4)
    monkeypatch.setitem(efforts.EFFORTS, "low", replace(efforts.EFFORTS["low"], stages=(once,), polish=(once,)))
    assert solve(RANK_ONE.replace(min_rate=0).draw(2), effort="low").statuses == [Status.ITERATION_LIMIT] * 2


def test_least_power_meets_the_dual_bound_for_its_surface():
    """The least power for fixed channels is the sum of the dual uplink's powers."""
    channels = HIGH_SINR.draw(4)
    found = solve(channels, **LEAST_POWER)
    h, powers = combined_channels(Problem.from_channels(channels), found.theta), torch.zeros(4, 4, dtype=torch.float64)
    for _ in range(50):
        for k in range(4):
            others = h * (powers * (torch.arange(4) != k)).sqrt()[..., None]
            gain = h[:, k, None] @ torch.linalg.solve(torch.eye(4) + others.mH @ others, h[:, k, None].mH)
            powers[:, k] = 1023 / gain.real.flatten()
    assert (found.objective - (80 + 10 * powers.sum(1).log10())).abs().max() < 0.005


def test_a_budget_that_does_not_bind_changes_nothing():
    channels = HIGH_SINR.draw(6)
    least = solve(channels, **LEAST_POWER).objective
    for room in (0.05, 20):
        found = solve(replace(channels, p_max_dbm=least + room), **LEAST_POWER)
        assert found.feasible.all()
        assert torch.allclose(found.objective, least, atol=0.01)
    short = solve(replace(channels, p_max_dbm=least - 1), **LEAST_POWER)
    assert (short.feasible.any(), short.faults) == (False, ())


def test_max_min_is_the_inverse_of_least_power():
    channels = HIGH_SINR.draw(4)
    tight = replace(channels, p_max_dbm=solve(channels, **LEAST_POWER).objective, min_rate=0)
    assert solve(tight, surface="reflect", objective="max-min").objective.tolist() == pytest.approx([10] * 4, rel=3e-3)


def test_energy_efficiency_does_not_fall_as_the_budget_grows():
    found = [solve(Scenario(p_max_dbm=dbm).draw(6), objective="energy-efficiency").objective for dbm in (40, 70)]
    assert torch.allclose(*found, rtol=1e-3)


def test_one_bit_ends_with_the_matched_filter_and_no_flip_that_helps():
    scenario = ONE_CLUSTER.replace(elements=24, users_per_cluster=1, min_rate=0, direct_link=True, p_max_dbm=5)
    channels = scenario.replace(incoming_rician_db="rayleigh").draw(6)
    found, problem = solve(channels, surface="practical", bits=1), Problem.from_channels(channels)
    flips = 1 - 2 * torch.eye(25)[:, 1:]
    theta = found.surface.project(found.theta[:, None] * flips[:, None])
    rates = torch.log2(1 + combined_channels(problem.with_start_axis(), theta).abs().square().sum((2, 3)))
    assert torch.allclose(rates[:, 0], found.sum_rate, rtol=1e-5)
    assert (rates[:, 1:].amax(1) < found.sum_rate * (1 + 1e-5)).all()


@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_no_turn_of_one_coefficient_improves_a_discrete_design(objective):
    channels, options = SMALL.replace(elements=10, p_max_dbm=25).draw(3), {"bits": 2, "objective": objective}
    found = solve(channels, effort="low", **options)
    turns = torch.cat([1 + (turn - 1) * torch.eye(20).view(20, 2, 10) for turn in (1j, -1, -1j)])
    theta = (found.theta[:, None] * turns).flatten(0, 1)
    others = score(channels.repeat(60), found.w.repeat_interleave(60, 0), theta, **options)
    assert (others.objective.view(3, 60).amax(1) < found.objective * (1 + 1e-4)).all()


def test_a_multiplier_above_the_penalty_does_not_spoil_the_design(monkeypatch):
    channels = Scenario(min_rate=0.8).draw(4)
    expected = solve(channels).sum_rate
    monkeypatch.setattr("starnet.solvers.fast.kernel_support.PENALTY", 1.0)
    found = solve(channels)
    assert found.feasible.all()
    assert found.sum_rate.mean() > 0.97 * expected.mean()
