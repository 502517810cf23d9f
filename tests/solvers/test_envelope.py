from dataclasses import replace

import pytest
import torch

from starnet import GradientWarning, InputError, Scenario, solve
from tests.support import ONE_CLUSTER, SMALL


@pytest.mark.parametrize("surface", ["es", "random"])
def test_one_users_least_power_has_its_known_slopes(surface):
    channels = ONE_CLUSTER.replace(users_per_cluster=1, min_rate=0.01).draw(2)
    size, rate = (torch.full((2, 1), value, dtype=torch.float64, requires_grad=True) for value in (1.0, 0.01))
    varied = replace(channels, g=channels.g * size[..., None], min_rate=rate)
    solve(varied, objective="min-power", surface=surface, differentiable=True).objective.sum().backward()
    assert size.grad.flatten().tolist() == pytest.approx([-8.686] * 2, rel=1e-2)
    assert rate.grad.flatten().tolist() == pytest.approx([3.0103 / (1 - 2**-0.01)] * 2, rel=1e-2)


def test_the_value_is_unchanged_and_an_infeasible_draw_has_no_slope():
    channels = replace(SMALL.draw(2), min_rate=[[0.1] * 4, [20] * 4])
    g = channels.g.clone().requires_grad_()
    solution = solve(replace(channels, g=g), differentiable=True, effort="low")
    solution.sum_rate.sum().backward()
    assert torch.equal(solution.sum_rate, solve(channels, effort="low").sum_rate)
    assert g.grad[0].abs().min() > 0 == g.grad[1].abs().max()
    assert not solve(replace(channels, g=g), effort="low").sum_rate.requires_grad
    with pytest.raises(InputError, match="optimum"):
        solve(channels, differentiable=True, rate_margin=0.1)


def test_a_batch_with_no_feasible_draw_has_a_slope_of_zero():
    channels = replace(SMALL.draw(1), min_rate=20)
    g = channels.g.clone().requires_grad_()
    solve(replace(channels, g=g), differentiable=True, effort="low").sum_rate.sum().backward()
    assert not g.grad.any()


@pytest.mark.filterwarnings("error::starnet.GradientWarning")
def test_a_minimum_rate_of_zero_has_no_slope_where_its_beam_is_off():
    channels = Scenario(elements=6, users_per_cluster=1, antennas=2).draw(2)
    rate = torch.zeros(2, 3, dtype=torch.float64, requires_grad=True)
    with pytest.warns(GradientWarning, match=r"draws \[0, 1\].*a beam is off"):
        solve(replace(channels, min_rate=rate), differentiable=True)
    solve(replace(channels, min_rate=rate + 1e-3), differentiable=True).sum_rate.sum().backward()
    assert (rate.grad.sum(1) < -1).all()
