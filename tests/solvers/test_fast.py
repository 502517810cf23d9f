import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from starnet import FastSolver, InputError, Point, Problem, Scenario, Surface, allocation_at, solve, verify
from starnet.solvers.starts import heuristic_start, random_start
from starnet.system.physics.allocation import best_of
from tests.support import GENERAL, ONE_CLUSTER, SMALL, assert_achieved


def best_over(channels, theta):
    """The best rate of each single-antenna, single-cluster draw over the coefficients [T, 2, M]."""
    problem = Problem.from_channels(channels)
    point = Point(torch.ones(len(theta), 1, 1, dtype=theta.dtype), theta)
    return torch.stack([allocation_at(problem[i].repeat(len(theta)), point).merit.max() for i in range(len(problem))])


def test_the_single_user_optimum_is_reached():
    channels = ONE_CLUSTER.replace(users_per_cluster=1, antennas=1, elements=16, direct_link=True).draw(4)
    amplitude = (channels.g[:, 0] * channels.F[..., 0]).abs().sum(1) + channels.direct.abs().flatten()
    assert torch.allclose(solve(channels).sum_rate, torch.log2(1 + amplitude**2 * 10**12.5), rtol=1e-5)


def test_a_grid_optimum_is_reached():
    channels = ONE_CLUSTER.replace(elements=2, antennas=1, sides=[0, 1], min_rate=0.3, p_max_dbm=45).draw(3)
    splits, turns = np.linspace(0, math.pi / 2, 20), np.exp(2j * math.pi * np.arange(16) / 16)
    grid = [
        [[np.cos(a), np.cos(b) * r], [np.sin(a), np.sin(b) * t]]
        for a, b, r, t in itertools.product(splits, splits, turns, turns)
    ]
    best, found = best_over(channels, torch.tensor(grid)), solve(channels).sum_rate
    assert (found >= best - 1e-3).all()
    assert (found <= best + 0.1).all()


@pytest.mark.parametrize(("surface", "bits", "elements"), [("ms", 1, 5), ("ms", 2, 4), ("reflect", 2, 6)])
def test_tiny_discrete_cases_match_exhaustive_search(surface, bits, elements):
    sides = [0, 1] if surface == "ms" else 0
    channels = ONE_CLUSTER.replace(elements=elements, antennas=1, sides=sides, p_max_dbm=40).draw(6)
    turns = np.exp(2j * math.pi * np.arange(2**bits) / 2**bits)
    states = [(turn, 0) for turn in turns] + [(0, turn) for turn in turns if surface == "ms"]
    every = torch.tensor(list(itertools.product(states, repeat=elements))).mT
    assert torch.allclose(solve(channels, surface=surface, bits=bits).sum_rate, best_over(channels, every), atol=1e-6)


def test_the_result_is_never_below_its_start():
    problem = Problem.from_channels(GENERAL.draw(8))
    polished = FastSolver()(problem, heuristic_start(problem, Surface(), 8, 0)).point.map(lambda value: value[:, None])
    for starts in (random_start(problem, Surface(), 3, 0), polished):
        before = allocation_at(problem, best_of(problem, starts)).merit
        assert (allocation_at(problem, FastSolver("low")(problem, starts).point).merit >= before - 1e-12).all()


@pytest.mark.parametrize("start", ["random", "heuristic", "learned"])
def test_rescaling_channels_and_noise_together_changes_nothing(start):
    channels = GENERAL.draw(4)
    scaled = replace(channels, F=channels.F * 1e5, g=channels.g / 100, direct=channels.direct * 1e3, noise_dbm=-30)
    one, other = (solve(each, effort="low", start=start) for each in (channels, scaled))
    assert_achieved(scaled, other)
    assert torch.allclose(one.sum_rate, other.sum_rate, rtol=1e-9)


def test_fast_beats_the_paper():
    channels = Scenario().draw(4)
    assert solve(channels).sum_rate.mean() > 1.1 * solve(channels, method="paper").sum_rate.mean()


@pytest.mark.parametrize(
    ("surface", "bits"),
    [("coupled", None), ("coupled", 1), ("coupled", 2), ("ms", None), ("ms", 2), ("es", 1), ("es", 3)],
)
def test_hardware_is_obeyed_and_rounding_is_beaten(surface, bits):
    channels = SMALL.replace(elements=8).draw(6)
    solution = solve(channels, surface=surface, bits=bits, effort="low")
    assert_achieved(channels, solution)
    reflected, transmitted = solution.theta.unbind(1)
    if surface != "es":
        product = reflected * transmitted.conj()
        assert (product.real if surface == "coupled" else product).abs().max() < 1e-9
    if bits:
        assert (solution.theta.abs() * (solution.theta.angle() * 2 ** (bits - 1)).sin()).abs().max() < 1e-8
    rounded = solve(channels, surface=surface, bits=bits, effort="low", rounded=True)
    assert solution.sum_rate.mean() > rounded.sum_rate.mean()


def test_time_switching_reaches_the_known_optimum_of_two_users():
    channels = SMALL.replace(users_per_cluster=1, antennas=1, min_rate=1).draw(3)
    solution = solve(channels, surface="ts", effort="low")
    assert_achieved(channels, solution)
    capacity = torch.log2(1 + (channels.g * channels.F.mT).abs().sum(-1) ** 2 * 10**12.5)
    assert torch.allclose(solution.sum_rate, 1 + capacity.amax(1) * (1 - 1 / capacity.amin(1)), rtol=2e-3)
    stolen = replace(solution, time_share=solution.time_share * 1.1)
    assert any("time shares" in fault for fault in verify(channels, stolen).faults)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surface": "ts"}, "spans both"),
        ({"surface": "ms", "method": "paper"}, "'fast' can"),
        ({"bits": 2, "method": "learned"}, "'fast' can"),
        ({"surface": "copled"}, "did you mean 'coupled'"),
        ({"device": "cuda:99"}, "CUDA devices"),
        ({"efort": "low"}, "did you mean 'effort'"),
    ],
)
def test_what_cannot_be_served_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(GENERAL.draw(1), **options)


@pytest.mark.parametrize("bits", [0, -1, -(10**9), 1.5, True, "2", 5000])
def test_impossible_bits_are_refused(bits):
    class Unchecked(Surface):
        def __init__(self):
            vars(self)["bits"] = bits

    problem = Problem.from_channels(SMALL.draw(1))
    for call in (
        lambda: Surface(bits=bits),
        lambda: solve(SMALL.draw(1), surface=Unchecked()),
        lambda: FastSolver()(problem, random_start(problem, Surface(), 1, 0), Unchecked()),
    ):
        with pytest.raises(InputError, match="bits: expected a whole number"):
            call()


@pytest.mark.parametrize("name", ["cluster", "side", "outgoing", "min_rate"])
def test_a_problem_changed_by_hand_is_checked(name):
    problem = Problem.from_channels(SMALL.draw(2))
    value = getattr(problem, name)
    wrong = replace(problem, **{name: value + 7 if name in ("cluster", "side") else value[..., 1:]})
    with pytest.raises(InputError, match=f"problem.{name}: expected"):
        FastSolver("low")(wrong, random_start(problem, Surface(), 1, 0))


def test_one_start_serves_many_draws_and_one_draw_many_starts():
    problem = Problem.from_channels(SMALL.draw(3))
    starts, solver = random_start(problem, Surface(), 2, 0), FastSolver("low")
    for given, spelt_out in (
        ((problem, starts[0]), (problem, starts[0].repeat(3))),
        ((problem[0], starts), (problem[0].repeat(3), starts)),
    ):
        assert torch.equal(solver(*given).point.theta, solver(*spelt_out).point.theta)


@pytest.mark.parametrize(
    ("options", "hint"),
    [({"access": "oma"}, "did you mean 'tdma'"), ({"access": "rsma"}, "one of"), ({"surface": "passive"}, "one of")],
)
def test_a_name_that_only_looks_alike_is_not_suggested(options, hint):
    with pytest.raises(InputError, match=hint):
        solve(SMALL.draw(1), **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "min-power"},
        {"bits": 2},
        {"surface": "active", "surface_noise_dbm": -30},
        {"rate_margin": 0.6},
    ],
    ids=str,
)
def test_a_trace_ends_at_the_result_and_does_not_change_it(options):
    channels = GENERAL.draw(3)
    plain, traced = (solve(channels, effort="low", trace=trace, **options) for trace in (False, True))
    assert plain.history is None
    assert torch.equal(plain.w, traced.w)
    assert torch.allclose(traced.history[:, -1], traced.objective, atol=1e-5) or "rate_margin" in options
    sign = -1 if "objective" in options else 1
    assert (sign * traced.history[:, 0] < sign * traced.history[:, -1]).all()
    assert len(traced.history[0].unique()) > 8
    alone = solve(channels[1], effort="low", trace=True, **options).history[0]
    assert torch.allclose(alone, traced.history[1, : len(alone)], rtol=1e-3)
