import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from starnet import Scenario, Surface, allocation_at
from starnet.core.batch import normalise
from starnet.solvers.conic import formulation
from starnet.solvers.conic.layers import LayerBackend
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.conic.plain import plain_backend
from starnet.solvers.fast.feasibility import make_feasible
from tests.solvers.conic import paper_model
from tests.support import SMALL, random_starts, record_passive_steps

positive = st.floats(1e-3, 1e3)


@pytest.fixture(scope="module")
def recorded():
    return record_passive_steps(Scenario(elements=6).draw(8))[:200]


@given(positive, positive, positive, positive)
def test_the_taylor_expansion_is_a_lower_bound_that_touches(A, B, A0, B0):
    rate, slope = formulation.taylor_bound(torch.tensor(1 / (A0 * B0), dtype=torch.float64))
    assert rate - slope * (A / A0 - 1) - slope * (B / B0 - 1) <= math.log2(1 + 1 / (A * B)) + 1e-9
    assert rate.item() == pytest.approx(math.log2(1 + 1 / (A0 * B0)))


def test_the_back_ends_agree_on_steps_from_real_runs(recorded):
    native, reference = NativeBackend(1e-7)(recorded), LayerBackend(1e-9, "Clarabel")(recorded)
    epsilon = recorded.coef[:, 2 * recorded.links, 0, -1]
    assert len(recorded) == 200
    assert (epsilon > 0.99).sum() > 20
    assert 0 < (~native.solvable).sum() < 100
    assert native.converged.all()
    assert torch.equal(native.solvable, reference.solvable)
    assert torch.allclose(native.objective, reference.objective, rtol=1e-5, atol=0)


@pytest.mark.parametrize("backend", [LayerBackend(1e-8), plain_backend])
def test_scs_and_the_plain_loop_agree_too(recorded, backend):
    assert torch.allclose(backend(recorded[:3]).objective, NativeBackend(1e-8)(recorded[:3]).objective, rtol=1e-5)


@pytest.mark.parametrize("epsilon", [None, 0.0, 0.9, 0.999], ids=["active", "passive 0", "passive 0.9", "passive late"])
def test_the_steps_match_a_model_written_from_the_paper(epsilon):
    channels = Scenario(elements=5, users_per_cluster=[3, 2, 1], sides=[0, 1, 0, 1, 1, 0]).draw(2)
    problem, point = random_starts(channels)
    point = make_feasible(problem, point, Surface())
    allocation = allocation_at(problem, point)
    links = formulation.Links.build(problem, allocation)
    if epsilon is None:
        lifting = formulation.lift_beams(problem, point.theta)
        step = formulation.active_step(lifting, lifting.rate_rows(links, formulation.outer(point.beams)))
    else:
        layout = formulation.SurfaceLayout.build(problem, Surface())
        u, both = layout.vectors(point), torch.full((2, 2), epsilon, dtype=torch.float64)
        lifting = layout.lift(problem, point.beams)
        rows = lifting.rate_rows(links, formulation.outer(u))
        step = formulation.passive_step(layout, lifting, rows, normalise(u, -1), both)
    found = NativeBackend(1e-8)(step).objective + channels.min_rate.sum(1)
    for draw in range(2):
        tensors = {
            "F": channels.F * 10 ** (125 / 20),
            "g": channels.g,
            "side": channels.side,
            "w": point.beams,
            "theta": point.theta,
            "cluster": channels.cluster,
            "order": allocation.order,
            "rho": allocation.shares,
            "min_rate": channels.min_rate,
        }
        data = {name: tensor[draw].numpy() for name, tensor in tensors.items()}
        expected = paper_model.active(**data) if epsilon is None else paper_model.passive(epsilon=epsilon, **data)
        assert found[draw].item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("backend", [NativeBackend(), LayerBackend(1e-4)])
def test_a_broken_draw_fails_alone(backend):
    steps = record_passive_steps(SMALL.draw(1))[:3]
    vectors = steps.vectors.clone()
    vectors[1] = torch.nan
    result = backend(replace(steps, vectors=vectors))
    assert result.converged.tolist() == [True, False, True]
    assert torch.allclose(result.objective[::2], backend(steps).objective[::2], rtol=1e-9)


def test_a_hint_does_not_change_the_answer(recorded):
    cold = NativeBackend()(recorded[:20])
    warm = NativeBackend()(replace(recorded[:20], hint=NativeBackend()(recorded[20:40]).hint))
    assert torch.allclose(warm.objective, cold.objective, rtol=1e-5)
