import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from starnet import Point, Problem, allocation_at
from tests.support import GENERAL, ONE_CLUSTER, random_starts

gains_of_three = st.lists(st.floats(1e-2, 1e4), min_size=3, max_size=3)


def cluster_of(min_rate):
    return Problem.from_channels(ONE_CLUSTER.replace(users_per_cluster=len(min_rate), min_rate=list(min_rate)).draw(1))


def at_gains(problem, gains, order=None):
    """The allocation where one antenna reaches each user directly with this gain."""
    direct = torch.tensor(gains, dtype=torch.complex128).sqrt()[None, :, None]
    problem = replace(problem, incoming=problem.incoming[..., :1], direct=direct)
    return allocation_at(
        problem, Point(torch.ones_like(direct[:, :1]), direct.new_zeros(1, 2, problem.elements)), order
    )


def decoding_rates(gains, order, shares):
    """{(j, k): the rate at which j decodes k} for every j that must."""
    users = range(len(gains))
    return {
        (j, k): np.log2(
            1 + gains[j] * shares[k] / (gains[j] * sum(shares[i] for i in users if order[i] > order[k]) + 1)
        )
        for j in users
        for k in users
        if order[j] >= order[k]
    }


def numerical_optimum(gains, order, min_rate):
    """Shares and rates are all variables, under every SIC constraint."""

    def margins(x):
        return [rate - x[3 + k] for (_, k), rate in decoding_rates(gains, order, x[:3]).items()]

    constraints = [{"type": "ineq", "fun": margins}, {"type": "eq", "fun": lambda x: x[:3].sum() - 1}]
    bounds = [(0, 1)] * 3 + [(rate, None) for rate in min_rate]
    start = [1 / 3] * 3 + list(min_rate)
    result = minimize(lambda x: -x[3:].sum(), start, bounds=bounds, constraints=constraints, tol=1e-12)
    assert min(margins(result.x)) > -1e-7
    return -result.fun


@pytest.mark.parametrize("seed", range(4))
def test_theorem_1_matches_an_optimiser_under_every_order_and_lemma_1_picks_the_best(seed):
    random = np.random.default_rng(seed)
    gains, min_rate = 10 ** random.uniform(0.8, 2, 3), random.choice([0, 0.1, 0.6], 3)
    problem, found = cluster_of(min_rate), []
    for order in itertools.permutations(range(3)):
        allocation = at_gains(problem, gains, torch.tensor([order]))
        found.append(numerical_optimum(gains, order, min_rate))
        assert allocation.sum_rate.item() == pytest.approx(found[-1], abs=1e-5)
    assert at_gains(problem, gains).sum_rate.item() == pytest.approx(max(found), abs=1e-5)


@given(gains_of_three, st.lists(st.floats(1e-3, 1), min_size=3, max_size=3))
def test_proposition_1_later_decoders_can_cancel_under_lemma_1s_order(gains, shares):
    order = at_gains(cluster_of([0.1] * 3), gains).order[0].tolist()
    rates = decoding_rates(gains, order, shares)
    assert all(rate >= rates[k, k] - 1e-12 for (_, k), rate in rates.items())


@given(gains_of_three, st.lists(st.floats(0, 2), min_size=3, max_size=3))
def test_lemma_2_tells_whether_the_minimum_rates_are_met(gains, min_rate):
    problem = cluster_of(min_rate)
    allocation = at_gains(problem, gains)
    shortfall = (problem.min_rate - allocation.rates).max()
    assert shortfall < 1e-9 if allocation.feasible else shortfall > 0
    assert allocation.shares.min() >= 0
    assert allocation.shares.sum().item() == pytest.approx(1)


def test_the_sum_rate_is_differentiable():
    problem, point = random_starts(GENERAL.replace(min_rate=1e-3).draw(2))
    inputs = (point.beams.requires_grad_(), point.theta.requires_grad_())
    assert torch.autograd.gradcheck(lambda *parts: allocation_at(problem, type(point)(*parts)).sum_rate, inputs)
