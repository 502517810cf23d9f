"""The engine against answers that are known exactly."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import starnet
import starnet.modelling as sm
from tests.modelling.models import channel, downlink, least_power, max_min, sinrs


def least_power_by_cvxpy(h, min_sinr):
    """The second-order cone program, for unit noise."""
    W = cp.Variable(h.T.shape, complex=True)
    heard = h @ W
    cones = [
        cp.norm(cp.hstack([heard[k], np.ones(1)])) <= math.sqrt(1 + 1 / min_sinr) * cp.real(heard[k, k])
        for k in range(len(h))
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(W)), cones).solve(cp.CLARABEL)


@pytest.mark.parametrize(("size", "symmetric"), [(2, True), (6, True), (3, False)])
def test_one_user_beyond_diagonal_adds_the_norms_of_the_groups(size, symmetric):
    def model(d, variable):
        Theta = variable("Theta", sm.Unitary(6 // size, size, symmetric))
        return sm.maximise(sm.power(d.hd + d.hr @ (Theta @ d.G.reshape(-1, size, 1)).reshape(6, 1)))

    data = downlink(N=1, K=1)
    left, right = (np.linalg.norm(data[link].reshape(2, -1, size), axis=-1) for link in ("hr", "G"))
    result = sm.solve(model, data, effort="low")
    assert result.feasible.all()
    assert result.objective.numpy() / (abs(data["hd"][:, 0, 0]) + (left * right).sum(-1)) ** 2 == pytest.approx(1)


def test_ofdm_fills_water():
    def model(d, variable):
        return sm.maximise(sm.rate(variable("p", sm.Simplex(12, d.power)) * d.gain / d.noise).mean())

    gain, power = 1e-12 * np.random.default_rng(0).exponential(size=(3, 12)), np.array([0.1, 4, 1e3])
    floors = np.sort(1e-12 / gain)
    level = ((power[:, None] + floors.cumsum(1)) / np.arange(1, 13)).min(1, keepdims=True)
    filled = np.maximum(level - 1e-12 / gain, 0)
    result = sm.solve(model, {"gain": gain, "power": power, "noise": 1e-12}, effort="low")
    assert (filled == 0).any()
    assert result.objective.numpy() == pytest.approx(np.log2(1 + filled * gain / 1e-12).mean(1), rel=1e-6)
    assert result.variables["p"].numpy() / power[:, None] == pytest.approx(filled / power[:, None], abs=1e-3)


@pytest.mark.parametrize("min_sinr", [3.0, 100.0])
def test_least_power_for_a_fixed_surface_is_that_of_the_cone_program(min_sinr):
    data = downlink(K=3, N=4, power=1e6, min_sinr=min_sinr)
    result = sm.solve(least_power, data, fixed={"theta": "random"}, effort="low")
    exact = [least_power_by_cvxpy(h * 1e6, min_sinr) for h in channel(data, result.variables["theta"])]
    assert result.statuses == [starnet.Status.SOLVED] * 2
    assert result.objective.numpy() == pytest.approx(exact, rel=1e-4)
    assert (result.slack["sinr"] >= 0).all()


def test_the_fairest_rate_is_the_one_whose_least_power_is_the_budget():
    data = downlink(K=3, N=4)
    result = sm.solve(max_min, data, fixed={"theta": 1}, effort="low")
    pairs = zip(channel(data, np.ones(6)), 2 ** result.objective.numpy() - 1, strict=True)
    assert [least_power_by_cvxpy(h * 1e6, sinr) for h, sinr in pairs] == pytest.approx([1, 1], rel=1e-4)


@pytest.mark.parametrize(("M", "bits"), [(12, 1), (5, 2)])
def test_discrete_phases_match_an_exhaustive_search(M, bits):
    def model(d, variable):
        return sm.maximise(sm.power(d.hd + (d.hr * variable("theta", sm.Phases(M, bits=bits))) @ d.G))

    data, grid = downlink(4, M=M, K=1), np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
    designs = np.array(list(itertools.product(grid, repeat=M)))[:, None]
    result = sm.solve(model, data)
    assert result.feasible.all()
    assert result.objective.numpy() / (abs(channel(data, designs)) ** 2).sum((2, 3)).max(0) == pytest.approx(1)


def test_discrete_phases_with_beams_and_constraints_match_an_exhaustive_search():
    def model(d, variable):
        sinr, W = sinrs(d, variable, bits=1)
        return sm.minimise(sm.power(W), sinr=sm.at_least(sinr, 10))

    data = downlink(2, M=6, power=100.0)
    h = 1e6 * channel(data, np.array(list(itertools.product([1, -1], repeat=6)))[:, None])
    # The powers of the dual uplink, by Rashid-Farrokhi, Liu and Tassiulas's fixed point.
    uplink = np.ones(h.shape[:-1])
    for _ in range(100):
        inverse = np.linalg.inv(np.eye(3) + (h.conj() * uplink[..., None]).mT @ h)
        gain = ((h @ inverse) * h.conj()).sum(-1).real
        uplink = 10 * (1 / gain - uplink)
    assert sm.solve(model, data).objective.numpy() == pytest.approx(uplink.sum(-1).min(0), rel=1e-4)


def test_the_papers_problem_as_a_model_reaches_the_built_in_solver():
    def model(d, variable):
        theta, W = variable("theta", sm.OnSurface("es", 6)), variable("W", sm.Ball(4, 3, power=d.power))
        shares = torch.stack([variable(f"shares {cluster}", sm.Simplex(3)) for cluster in range(3)])
        h = ((d.g.conj() * theta[d.side]) @ d.F).reshape(3, 3, 4)
        gain = sm.sinr(h.transpose(0, 1), W, d.noise).T.sort().values
        rates = sm.rate(gain * shares / (gain * (1 - shares.cumsum(-1)) + 1))
        return sm.maximise(rates.sum(), rate=sm.at_least(rates, d.min_rate[0]))

    channels = starnet.Scenario(elements=6).draw(2)
    result = sm.solve(model, channels)
    assert result.feasible.all()
    assert result.objective.mean() > 0.99 * starnet.solve(channels).sum_rate.mean()
    verified = starnet.score(channels, result.variables["W"].mT, result.variables["theta"])
    assert torch.allclose(verified.sum_rate, result.objective, rtol=1e-4)
