"""The helpers against their equations."""

import math

import numpy as np
import pytest
import torch

import starnet
import starnet.modelling as sm
from tests.support import ROOT

RNG = np.random.default_rng(0)


def gaussian(*shape):
    return torch.from_numpy(RNG.standard_normal((*shape, 2)).view(complex)[..., 0])


@pytest.mark.parametrize("shape", [(1, 3), (2, 2), (5, 2), (3, 4)])
def test_log_det_rate(shape):
    X, noise = 1e-6 * gaussian(2, *shape), torch.tensor([1e-12, 1e-15], dtype=torch.double)
    expected = torch.linalg.det(torch.eye(shape[0]) + X @ X.mH / noise[:, None, None]).real.log2()
    assert torch.allclose(sm.log_det_rate(X, noise), expected)


def test_further_beams_only_interfere():
    h, W = gaussian(2, 3), gaussian(3, 3)
    heard = (h @ W).abs() ** 2
    assert sm.sinr(h, W, 0.5)[1] == pytest.approx(float(heard[1, 1] / (heard[1, 0] + heard[1, 2] + 0.5)))
    assert torch.allclose(sm.power(h @ W, -1), heard.sum(-1))
    assert sm.power((h @ W).conj()) == pytest.approx(float(heard.sum()))


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "modelling.md").read_text("utf-8")
    assert [name for name in sm.__all__ if f"`{name}" not in text and f"`sm.{name}" not in text] == []


def test_units():
    assert (sm.watts(30), sm.dbm(1e-12), sm.rate(3)) == pytest.approx((1, -90, 2))
    assert sm.dbm(sm.watts(torch.tensor(17.0))) == pytest.approx(17)


def test_steering():
    assert sm.steering(4, math.pi / 6) == pytest.approx([1, 1j, -1, -1j])
    assert sm.steering(4, torch.zeros(1), math.pi / 6, rows=2)[0].numpy() == pytest.approx([1, 1, 1j, 1j])


def test_a_link_is_that_of_the_scenarios():
    scenario = starnet.Scenario(elements=5, surface_position=(7, 30, 20), incoming_rician_db="los")
    link = sm.rician(RNG, scenario.base_station, scenario.surface_position, 4, 5, rician_db=math.inf)
    assert link == pytest.approx(scenario.draw(1).F[0].numpy())
    rayleigh = sm.rician(RNG, (0, 0, 0), [(0, 10, 0)] * 4000, 2, exponent=3, rician_db=-math.inf)
    assert rayleigh.shape == (4000, 2)
    assert np.mean(abs(rayleigh) ** 2) / 1e-6 == pytest.approx(1, rel=0.05)
    assert abs(rayleigh.mean()) < 5e-5
