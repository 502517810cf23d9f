"""The paper's modules and the network, given inputs that were made by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from starnet import (
    ActiveBeamforming,
    InputError,
    PassiveBeamforming,
    Point,
    Surface,
    TwoLayer,
    Unrolled,
    allocation_at,
    load_network,
    solve,
)
from tests.support import SMALL, random_starts

PROBLEM, START = random_starts(SMALL.replace(min_rate=0.01).draw(3))
ALLOCATION = allocation_at(PROBLEM, START)
MODULES = {
    "Algorithm 1": lambda problem, start: ActiveBeamforming(max_iterations=2)(problem, start, ALLOCATION[0]).point,
    "Algorithm 2": lambda problem, start: PassiveBeamforming(max_iterations=2)(problem, start, ALLOCATION[0]).point,
    "Algorithm 3": lambda problem, start: TwoLayer(max_inner=1, max_outer=1)(problem, start).point,
    "Unrolled": lambda problem, start: Unrolled(1, epsilons=(0.9,))(problem, start)[0],
}
each_module = pytest.mark.parametrize("module", MODULES.values(), ids=MODULES)


@each_module
def test_one_start_serves_many_draws_and_one_draw_many_starts(module):
    assert torch.equal(module(PROBLEM, START[1]).theta, module(PROBLEM, START[1].repeat(3)).theta)
    assert torch.equal(module(PROBLEM[1], START).beams, module(PROBLEM[1].repeat(3), START).beams)


@each_module
def test_starts_that_do_not_fit_are_refused(module):
    for problem, start, message in (
        (PROBLEM, START[:2], r"beams: expected shape \[3, 2, 2\]"),
        (PROBLEM[0], Point(START.beams[:2], START.theta), "equally many points, found 2 and 3"),
        (PROBLEM, (START.beams, START.theta), "expected a Point"),
    ):
        with pytest.raises(InputError, match=message):
            module(problem, start)


@pytest.mark.parametrize("module", [*MODULES.values(), lambda problem, _: load_network()(problem)])
def test_a_problem_that_a_kernel_could_not_index_is_refused(module):
    for problem, message in (
        (replace(PROBLEM, cluster=PROBLEM.cluster + 7), "problem.cluster"),
        (replace(PROBLEM, cluster=PROBLEM.cluster * 0), "a user in each"),
        (replace(PROBLEM, side=PROBLEM.side - 1), "problem.side"),
        (replace(PROBLEM, outgoing=PROBLEM.outgoing[..., :2]), "problem.outgoing"),
        (PROBLEM[:0], "not empty"),
        (SMALL.draw(3), "Problem.from_channels"),
    ):
        with pytest.raises(InputError, match=message), torch.no_grad():
            module(problem, START)


@pytest.mark.parametrize("value", [-1, -(10**9), 2.5, "3", None])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (ActiveBeamforming, "max_iterations"),
        (PassiveBeamforming, "max_iterations"),
        (TwoLayer, "max_inner"),
        (TwoLayer, "max_outer"),
        (Unrolled, "rounds"),
        (Unrolled, "active_steps"),
    ],
)
def test_a_count_must_be_a_whole_number(kind, name, value):
    with pytest.raises(InputError, match=f"{name}: expected a whole number"):
        kind(**{name: value})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ActiveBeamforming(max_iterations=10**12), "max_iterations: expected at most"),
        (lambda: TwoLayer(tolerance=float("nan")), "tolerance"),
        (lambda: PassiveBeamforming(tolerance="1e-3"), "tolerance"),
        (lambda: TwoLayer(None), "backend"),
        (lambda: Unrolled(epsilons=0.9), "epsilons"),
        (lambda: load_network()(PROBLEM, count=10**12), "count"),
        (lambda: ActiveBeamforming()(PROBLEM, START, ALLOCATION[:2]), r"allocation.order: expected shape \[3, 4\]"),
        (
            lambda: ActiveBeamforming()(PROBLEM, START, replace(ALLOCATION, shares=torch.ones(3, 9))),
            "allocation.shares",
        ),
        (lambda: ActiveBeamforming()(PROBLEM, START, None), "allocation_at"),
        (lambda: ActiveBeamforming()(PROBLEM, replace(START, beams=START.beams / 0), ALLOCATION), "not finite"),
    ],
)
def test_other_bad_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_surface_without_elements_gives_no_empty_matrix_to_the_kernel():
    class Unused(Surface):
        def sides(self, elements, device):
            return torch.zeros(2, elements, dtype=torch.bool, device=device)

    with pytest.raises(InputError, match="no element on either side"):
        solve(SMALL.draw(1), method="paper", surface=Unused())


def test_a_limit_that_is_set_later_is_checked_too():
    algorithm = TwoLayer()
    algorithm.passive.max_iterations = -1
    with pytest.raises(InputError, match="max_iterations"):
        algorithm(PROBLEM, START)


def test_the_extreme_limits_work():
    assert torch.allclose(ActiveBeamforming(max_iterations=0)(PROBLEM, START, ALLOCATION).point.beams, START.beams)
    assert not TwoLayer(max_outer=0)(PROBLEM, START).sdp_solves.any()
    unlimited = TwoLayer(max_inner=np.int64(10**9), max_outer=10**9)(PROBLEM, START)
    assert torch.equal(unlimited.history, TwoLayer()(PROBLEM, START).history)
