"""Each set's maps, and sets of a user's own."""

import math

import numpy as np
import pytest
import torch

import starnet
import starnet.modelling as sm
from starnet.modelling.instance import double_precision_on, normal_like, on_set
from tests.modelling.models import downlink


class EvenSplit(starnet.Surface):
    restricted = True

    def project(self, theta):
        return self.nearest_phase(theta) / 2**0.5


SETS = [
    lambda: sm.Ball(3, 2, power=1e-9),
    lambda: sm.Sphere(1, power=1e6),
    lambda: sm.Phases(2, 3),
    lambda: sm.Phases(5, bits=2),
    lambda: sm.Disc(3, radius=torch.tensor([1e-3, 1, 50])),
    lambda: sm.Simplex(4, total=1e-6),
    lambda: sm.Box(3, low=-2, high=torch.tensor([-1, 0, 7])),
    lambda: sm.Box(3, low=1, high=math.inf),
    lambda: sm.Unitary(2, 3),
    lambda: sm.Unitary(2, 4, symmetric=True),
    lambda: sm.Unitary(1, 7, symmetric=True),
    *(
        lambda name=name: sm.OnSurface(name, 4)
        for name in ("es", "MS", "coupled", "reflect", "split", "practical", "ts")
    ),
    lambda: sm.OnSurface("practical", 4, bits=1),
    lambda: sm.OnSurface(EvenSplit(bits=2), 4),
]


@pytest.mark.parametrize("make", SETS)
def test_the_maps_agree(make):
    with double_precision_on(torch.device("cpu")):
        where, rng = make(), np.random.default_rng(0)
    normal = normal_like(where, rng)
    anywhere = torch.from_numpy(3 * rng.standard_normal(where.start(normal).shape))
    for value in (
        where.random(normal),
        on_set(where, anywhere),
        where.project(1e4 * normal),
        where.project(0 * normal),
    ):
        assert (value.shape, value.dtype) == (where.shape, where.dtype)
        assert where.violation(value) < 1e-8
        assert (on_set(where, where.parameters(value)) - value).abs().max() <= 1e-7 * value.abs().max() + 1e-70
    assert where.violation(-1e4 * normal.abs().to(where.dtype)) > 0.1


def test_a_unitary_block_that_is_not_symmetric_is_outside():
    rotation = torch.tensor([[[0, 1], [-1, 0]]], dtype=torch.cdouble)
    assert (sm.Unitary(1, 2).violation(rotation), sm.Unitary(1, 2, symmetric=True).violation(rotation)) == (0, 2)


def test_a_set_of_your_own_needs_only_a_projection():
    class PerAntenna(sm.Set):
        def project(self, value):
            return value / (value.abs() / 0.01).clamp(min=1)

    data = downlink(K=1)
    result = sm.solve(
        lambda d, variable: sm.maximise(sm.power(d.hd @ variable("w", PerAntenna(3)))), data, effort="low"
    )
    assert result.objective.numpy() / (0.01 * abs(data["hd"]).sum((1, 2))) ** 2 == pytest.approx(1, rel=1e-5)


def test_a_discrete_set_of_your_own_is_searched():
    class Switches(sm.Set):
        real, discrete = True, True

        def project(self, value):
            return (value > 0.5).double()

    def knapsack(d, variable):
        on = variable("on", Switches(8))
        return sm.maximise(d.worth @ on, load=sm.at_most(d.cost @ on, 2))

    worth, cost = np.random.default_rng(0).random((2, 3, 8))
    designs = np.arange(256)[:, None] >> np.arange(8) & 1
    result = sm.solve(knapsack, {"worth": worth, "cost": cost})
    assert result.feasible.all()
    assert result.objective.numpy() == pytest.approx((worth @ designs.T * (cost @ designs.T <= 2)).max(1))


@pytest.mark.parametrize(("surface", "bits"), [("ms", 2), (EvenSplit(), 1)])
def test_a_surface_is_served_as_well_as_by_the_built_in_solver(surface, bits):
    def model(d, variable):
        theta, W = variable("theta", sm.OnSurface(surface, 4, bits)), variable("W", sm.Ball(4, 3, power=d.power))
        return sm.maximise(sm.rate(sm.sinr((d.g.conj() * theta[d.side]) @ d.F, W, d.noise)).sum())

    channels = starnet.Scenario(elements=4, users_per_cluster=1, min_rate=0).draw(2)
    result, options = sm.solve(model, channels, effort="low"), {"surface": surface, "bits": bits}
    assert starnet.score(channels, result.variables["W"].mT, result.variables["theta"], **options).feasible.all()
    assert result.objective.mean() > 0.98 * starnet.solve(channels, effort="low", **options).sum_rate.mean()
