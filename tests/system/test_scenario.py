import math

import pytest
import torch

from starnet import InputError, Scenario, estimate, solve
from starnet.system.channels.clustering import cluster_users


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


def test_the_users_stand_where_their_channels_say():
    scenario = Scenario(outgoing_rician_db="LoS", cluster_spread=8)
    reach = (scenario.positions(3, seed=2, first=1) - torch.tensor(scenario.surface_position)).norm(dim=-1)
    assert torch.allclose(scenario.draw(3, seed=2, first=1).g[..., 0].abs().square(), 1e-3 * reach**-2.2, atol=0)
    places = scenario.replace(cluster_radius=0).positions(50)
    assert places[:, 0].equal(places[:, 1])
    assert 6 < (places[:, 0] - torch.tensor([0, 25, 0])).norm(dim=-1).max() <= 8


def test_few_paths_give_a_low_rank_at_the_same_power():
    rich = Scenario(incoming_rician_db="rayleigh", outgoing_rician_db=-math.inf, direct_link=True)
    few, rich = rich.replace(incoming_paths=2, outgoing_paths=1, direct_paths=3).draw(600), rich.draw(600)
    assert (torch.linalg.matrix_rank(few.F, rtol=1e-9) == 2).all()
    assert torch.allclose(few.g.abs(), few.g[..., :1].abs(), atol=0)
    for key in ("F", "g", "direct"):
        assert (getattr(few, key).norm() / getattr(rich, key).norm()).item() == pytest.approx(1, rel=0.05)


def test_correlation_falls_off_along_rows_and_columns():
    keys = {"element_correlation": 0.8, "antenna_correlation": 0.5, "incoming_rician_db": "rayleigh"}
    F = Scenario(elements=6, element_rows=2, **keys).draw(1500).F
    found = (F * F[:, :1, :1].conj()).mean(0).real / F.abs().square().mean()
    assert found[:, 0].tolist() == pytest.approx([1, 0.8, 0.64, 0.8, 0.64, 0.512], abs=0.07)
    assert found[0].tolist() == pytest.approx([1, 0.5, 0.25, 0.125], abs=0.07)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: Scenario(surface_position=torch.stack([x, 10 * x, 7 * x]), direct_link=True),
        lambda x: Scenario(base_station=(x, "1 m", 20), direct_link=True).replace(elements=3),
        lambda x: Scenario(direct_link=True).replace(cluster_centres=[(x, 25, 0)], sides="r", outgoing_paths=2),
        lambda x: Scenario(cluster_radius=x, cluster_spread=x, direct_link=True),
        lambda x: Scenario(incoming_rician_db=x, p_max_dbm=10 * x, min_rate=x, direct_link=True),
    ],
)
def test_tensors_carry_true_gradients_and_the_same_draws(build):
    def summary(x):
        channels = build(x).draw(2, seed=1)
        links = [torch.view_as_real(link).sum() * 1e4 for link in (channels.F, channels.g, channels.direct)]
        return torch.stack([*links, channels.p_max_dbm.sum(), channels.min_rate.sum()])

    x = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(summary, x)
    assert torch.allclose(summary(x), summary(x.detach()), rtol=1e-10)
    assert build(x) == build(x.detach())


def test_a_scenario_follows_its_tensor_and_refuses_one_that_it_would_detach():
    place = torch.tensor([0.0, 0.0, 20.0], requires_grad=True)
    scenario = Scenario(surface_position=place)
    scenario.draw(1).F.real.sum().backward()
    assert place.grad.isfinite().all()
    place.data[1] = 30
    assert torch.allclose(scenario.draw(1).g, Scenario().draw(1).g, atol=0)
    assert not scenario.replace(surface_position=(0, 1, 2)).draw(1).g.requires_grad
    with pytest.raises(InputError, match="element_correlation: no gradient"):
        Scenario(element_correlation=torch.tensor(0.5, requires_grad=True))


@pytest.mark.parametrize("station", [0, 60])
def test_automatic_sides_follow_each_user_and_leave_the_draws_alone(station):
    labelled = Scenario(base_station=(0, station, 20), cluster_spread=2)
    channels, y = labelled.replace(sides="Auto").draw(8, seed=1), labelled.positions(8, seed=1)[..., 1]
    assert torch.equal(channels.side == 0, y < 30 if station < 30 else y > 30)
    assert channels.side[:, 6:].unique().tolist() == [0, 1]
    assert torch.equal(channels.g, labelled.draw(8, seed=1).g)
    mixed = labelled.replace(sides=["t", "r", "auto"]).draw(8, seed=1).side
    assert (mixed[:, :6] == torch.tensor([1, 1, 1, 0, 0, 0])).all()
    assert torch.equal(mixed[:, 6:], channels.side[:, 6:])


def test_automatic_sides_follow_a_tensor_that_moves():
    y = torch.tensor(5.0, requires_grad=True)
    scenario = Scenario(surface_position=(0, y, 20), sides="auto")
    assert scenario.draw(1).side.all()
    y.data += 40
    assert not scenario.draw(1).side.any()
    y.data *= 0
    with pytest.raises(InputError, match="both 0"):
        scenario.draw(1)


def test_with_every_user_on_one_side_a_star_ris_is_a_plain_ris_or_that_is_of_no_use():
    def rate(y, surface):
        scenario = Scenario(elements=6, direct_link=True, min_rate=0, surface_position=(0, y, 20), sides="auto")
        return solve(scenario.draw(4), surface=surface).sum_rate.mean().item()

    assert rate(40, "es") == pytest.approx(rate(40, "reflect"), rel=0.01)
    assert rate(5, "reflect") == pytest.approx(rate(5, "none"), rel=0.01)


@pytest.mark.parametrize(
    ("keys", "clusters"),
    [
        ({}, []),
        ({"surface_position": (0, 5, 20)}, [1]),
        ({"surface_position": (0, 40, 20)}, [2, 3]),
        ({"surface_position": (0, 40, 20), "cluster_spread": 1}, [3]),
        ({"surface_position": (0, 40, 20), "sides": "auto"}, []),
        ({"base_station": (0, 60, 20)}, [1, 2]),
        ({"base_station": (9, 30, 20), "sides": "r"}, []),
        ({"sides": list("rrtttttrt")}, [1]),
    ],
    ids=str,
)
def test_a_cluster_on_the_other_side_from_its_label_is_named(keys, clusters, caplog):
    Scenario(**keys).draw(1)
    assert [line.partition(" (")[0] for line in caplog.messages] == [f"sides: cluster {each}" for each in clusters]
