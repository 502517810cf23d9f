from dataclasses import replace

import pytest
import torch

from starnet import ActiveBeamforming, InputError, Problem, Scenario, Status, Surface, TwoLayer, allocation_at, solve
from starnet.solvers.conic.backends import make_backend
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.fast.feasibility import make_feasible
from starnet.solvers.paper.baselines import zero_forcing
from starnet.system.physics.rates import combined_channels
from tests.support import GENERAL, SMALL, assert_achieved, random_starts


@pytest.mark.parametrize(
    ("scenario", "surface"),
    [
        (Scenario(), "es"),
        (Scenario(p_max_dbm=20), "es"),
        (GENERAL, "es"),
        (SMALL.replace(sides=1), "es"),
        (SMALL.replace(min_rate=0), "es"),
        (SMALL.replace(elements=7), "split"),
        (SMALL.replace(sides=0, direct_link=True), "reflect"),
    ],
    ids=["paper", "low power", "general", "one side", "no minimum", "odd split", "ordinary RIS"],
)
def test_algorithm_3_climbs_and_achieves_its_rate(scenario, surface):
    channels = scenario.draw(3)
    solution = solve(channels, method="paper", surface=surface)
    assert_achieved(channels, solution)
    assert (solution.status == Status.SOLVED).all()
    assert (solution.history.diff() >= 0).all()
    assert (solution.history[:, -1] > 1.05 * solution.history[:, 0]).all()
    assert torch.allclose(solution.history[:, -1], solution.sum_rate)
    assert solution.sum_rate.mean() > 0.65 * solve(channels, surface=surface, effort="low").sum_rate.mean()


def test_algorithm_1_never_falls():
    problem, point = random_starts(Scenario().draw(8))
    point = make_feasible(problem, point, Surface())
    history = ActiveBeamforming()(problem, point, allocation_at(problem, point)).history
    assert (history.diff() >= 0).all()
    assert (history[:, -1] > history[:, 0]).all()


def test_the_back_ends_reach_the_same_rate():
    channels = SMALL.draw(2)
    assert_achieved(channels, solve(channels, method="paper", backend="cvxpylayers", start="heuristic"))
    # At the default accuracy, SCS's noise decides which of two nearly equal points the guard keeps.
    problem, start = random_starts(channels)
    native, reference = (TwoLayer(make_backend(name, 1e-6))(problem, start) for name in ("native", "cvxpylayers"))
    assert torch.allclose(native.history[:, -1], reference.history[:, -1], rtol=0.02)


@pytest.mark.parametrize("method", ["paper", "fast", "learned"])
def test_a_draw_ignores_its_batch_and_an_infeasible_neighbour(method):
    channels = SMALL.draw(4)
    min_rate = channels.min_rate.clone()
    min_rate[1] = 30
    channels = replace(channels, min_rate=min_rate)
    together = solve(channels, method=method)
    assert together.feasible.tolist() == [True, False, True, True]
    assert together.status[1] == Status.INFEASIBLE
    assert all(value.isfinite().all() for value in vars(together).values() if isinstance(value, torch.Tensor))
    alone = solve(channels, method=method, batch_size=1)
    assert torch.allclose(together.sum_rate, alone.sum_rate, rtol=1e-6 if method == "paper" else 1e-3)


def test_a_failing_step_keeps_the_incumbent_and_says_so():
    problem, start = random_starts(SMALL.draw(2))
    outcome = TwoLayer(NativeBackend(max_iterations=1))(problem, start)
    assert (outcome.status == Status.STEP_FAILED).all()
    assert allocation_at(problem, outcome.point).feasible.all()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "paper", "start": "heuristic"},
        {"method": "learned", "access": "tdma", "surface": "random"},
        {"surface": "ms", "bits": 2, "rounded": True},
        {"surface": "ts", "objective": "max-min"},
        {"surface": "active", "objective": "min-power", "differentiable": True},
    ],
    ids=str,
)
def test_no_tensor_is_made_off_the_inputs_device(options):
    channels = SMALL.replace(direct_link=True).draw(2)
    with torch.device("meta"):
        solution = solve(channels, device="cpu", kernels=False, effort="low", **options)
    assert solution.feasible.all()


@pytest.mark.parametrize(
    "swap", [{"beams": "zf"}, {"beams": "mrt"}, {"order": "combined"}, {"order": "random"}], ids=str
)
def test_baselines_achieve_their_rates(swap):
    channels = SMALL.replace(elements=6).draw(3)
    assert_achieved(channels, solve(channels, method="paper", **swap))


def test_random_beams_keep_their_directions():
    channels = SMALL.replace(elements=6, min_rate=0.01).draw(3)
    found, start = solve(channels, method="paper", beams="random").w, random_starts(channels)[1].beams
    assert torch.allclose((found.conj() * start).sum(-1).abs(), found.norm(dim=-1) * start.norm(dim=-1))


def test_zero_forcing_nulls_the_other_leaders():
    channels = SMALL.replace(users_per_cluster=1).draw(2)
    problem, point = random_starts(channels)
    heard = combined_channels(problem, point.theta) @ zero_forcing(problem, point, torch.zeros(2, 2)).mT
    assert torch.allclose(heard, torch.eye(2, dtype=heard.dtype))


def test_exhaustive_search_is_no_worse_than_a_random_order():
    channels = replace(SMALL.draw(3), cluster=[1, 0, 0, 1])
    every, one = (solve(channels, method="paper", order=order) for order in ("exhaustive", "random"))
    assert_achieved(channels, every)
    assert (every.sum_rate >= 0.99 * one.sum_rate).all()
    assert (every.sdp_solves > one.sdp_solves).all()


def test_a_surface_too_large_for_sdps_is_refused_at_once():
    channels = Scenario(elements=30_000).draw(1)
    assert Problem.from_channels(channels).elements == 30_000
    with pytest.raises(InputError, match=r"GiB.*'fast'"):
        solve(channels, method="paper")
