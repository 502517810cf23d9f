import math

import pytest
import torch

from starnet import InputError, Scenario, estimate
from starnet.system.clustering import cluster_users


def test_a_draw_is_the_same_in_any_batch():
    scenario = Scenario(direct_link=True)
    whole, part = scenario.draw(6, seed=3), scenario.draw(2, seed=3, first=4)
    assert all(torch.equal(getattr(whole, key)[4:], getattr(part, key)) for key in ("F", "g", "direct"))
    assert not torch.equal(whole.F, scenario.draw(6, seed=4).F)


def test_path_loss_and_rician_factor_follow_table_2():
    F = Scenario().draw(2000).F
    total, sight = F.abs().square().mean(), F.mean(0).abs().square().mean()
    assert total.item() == pytest.approx(1e-3 * 30**-2.2, rel=0.02)
    assert (sight / (total - sight)).item() == pytest.approx(10**0.3, rel=0.03)


def test_a_planar_surface_steers_along_both_axes():
    place = {"cluster_centres": [(10, 30, 0)], "cluster_radius": 0, "sides": "t", "outgoing_rician_db": 200}
    g = Scenario(elements=6, element_rows=2, **place).draw(1).g[0, 0].view(2, 3)
    assert (g[0, 1] / g[0, 0]).angle().item() == pytest.approx(math.pi * 10 / math.hypot(10, 20))
    assert (g[1, 0] / g[0, 0]).angle().item() == pytest.approx(-math.pi * 20 / math.hypot(10, 20))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"elemnts": 3}, "did you mean 'elements'"),
        ({"elements": 10**9}, "elements: expected 1 to"),
        ({"elements": True}, "elements"),
        ({"element_rows": 3}, "divisor"),
        ({"sides": [0, 1]}, "sides: expected 1 value, 3"),
        ({"p_max_dbm": "3 W"}, "in dBm"),
        ({"weights": [1]}, "weights"),
    ],
)
def test_bad_scenarios_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        Scenario(**values)


def test_the_estimate_has_the_stated_error_in_any_batch():
    truth = Scenario().draw(400)
    believed = estimate(truth, 0.01, seed=1)
    for key in ("F", "g"):
        error = (getattr(believed, key) - getattr(truth, key)).abs().square().mean()
        assert (error / getattr(truth, key).abs().square().mean()).item() == pytest.approx(0.01, rel=0.05)
    assert torch.allclose(estimate(truth[7], 0.01, seed=1, first=7).g, believed.g[7:8], atol=0)


def test_clustering_finds_planted_groups_and_keeps_sides_apart():
    channels = Scenario(elements=32, outgoing_rician_db=-100).draw(5)
    planted = torch.tensor([0, 1, 2, 1, 0, 2, 2, 0, 1])
    g = channels.g[:, planted] + 0.2 * channels.g.flip(0)
    assert (cluster_users(channels.F, g, torch.zeros(5, 9), 3) == planted).all()
    side = (torch.arange(9) % 2).expand(5, 9)
    assert (cluster_users(channels.F, g, side, 2) == side).all()
