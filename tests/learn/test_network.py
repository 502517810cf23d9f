from dataclasses import replace

import pytest
import torch

from starnet import InputError, Problem, Scenario, allocation_at, load_network, solve
from starnet.learn.checkpoint import SHIPPED
from starnet.learn.network import Architecture, NewtonNetwork
from starnet.system.physics.allocation import best_of
from tests.support import GENERAL, ONE_CLUSTER, ROOT, SMALL, assert_achieved

RING = [(x, y, 0) for x in (-4, 0, 4) for y in (25, 35)]
each_format = pytest.mark.parametrize("path", [SHIPPED, ROOT / "tests/released/v1/shipped.pt"], ids=["3", "1"])


def rates(network, problem, **options):
    return allocation_at(problem, best_of(problem, network(problem, **options))).sum_rate


def test_the_network_is_equivariant_to_users_and_elements():
    channels, network = GENERAL.draw(4), load_network()
    users, elements = torch.tensor([3, 0, 5, 1, 4, 2]), torch.tensor([2, 5, 0, 3, 1, 4])
    per_user = {key: getattr(channels, key)[:, users] for key in ("cluster", "side", "min_rate", "direct")}
    shuffled = replace(channels, F=channels.F[:, elements], g=channels.g[:, users][..., elements], **per_user)
    one, other = (network(Problem.from_channels(each)) for each in (channels, shuffled))
    assert torch.allclose(one.theta[..., elements], other.theta, atol=2e-3)
    assert torch.allclose(one.beams, other.beams, atol=2e-3)


@pytest.mark.parametrize(
    ("scenario", "surface"),
    [
        (GENERAL, "es"),
        (GENERAL, "split"),
        (ONE_CLUSTER.replace(antennas=1), "es"),
        (Scenario(p_max_dbm=22), "es"),
        (Scenario(elements=64, antennas=9, sides="r"), "reflect"),
        (Scenario(elements=32, incoming_rician_db=20, outgoing_rician_db=20), "es"),
        (Scenario(elements=16, cluster_centres=RING, users_per_cluster=1, sides=[0, 1] * 3, min_rate=0), "es"),
    ],
)
def test_the_draft_serves_any_size_and_channel(scenario, surface):
    channels = scenario.draw(8)
    solution = solve(channels, method="learned", surface=surface)
    assert_achieved(channels, solution)
    assert solution.sum_rate.mean() > 0.88 * solve(channels, effort="low", surface=surface).sum_rate.mean()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda channels: replace(channels, g=0 * channels.g),
        lambda channels: replace(channels, g=channels.g[:, :1].expand_as(channels.g)),
        lambda channels: replace(channels, p_max_dbm=120),
        lambda channels: replace(channels, min_rate=40),
        lambda channels: replace(channels, weight=[0, 0]),
    ],
    ids=["silent", "twins", "loud", "hopeless", "worthless"],
)
def test_degenerate_channels_still_give_a_design(spoil):
    point = load_network()(Problem.from_channels(spoil(SMALL.draw(2))), count=2)
    assert (point.theta.abs().square().sum(2) - 1).abs().max() < 1e-9
    assert point.beams.abs().square().sum((2, 3)).max() <= 1 + 1e-9
    assert point.beams.shape == (2, 2, 2, 2)


@each_format
def test_pytorchs_modes_leave_the_answer_alone(path):
    problem = Problem.from_channels(SMALL.draw(4))
    expected = rates(load_network(path), problem, draft=True)
    for mode in (torch.autocast("cpu"), torch.inference_mode()):
        with mode:
            assert torch.allclose(rates(load_network(path), problem, draft=True), expected, rtol=1e-4)
    try:
        torch.set_default_dtype(torch.float64)
        assert torch.equal(rates(load_network(path), problem, draft=True), expected)
    finally:
        torch.set_default_dtype(torch.float32)
    for network in (load_network(path), load_network(path).double()):
        for posed in (problem, problem.single_precision()):
            found = rates(network, posed, draft=True)
            assert found.dtype == posed.min_rate.dtype
            assert torch.allclose(found.double(), expected, rtol=1e-3)
    with pytest.raises(InputError, match="single or double"):
        load_network(path).half()(problem)


def test_gradients_reach_the_channels_through_every_layer():
    network, problem = load_network().double(), Problem.from_channels(GENERAL.draw(3))
    turn = torch.randn(problem.outgoing.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))

    def moved(amount):
        return rates(network, replace(problem, outgoing=problem.outgoing + amount * turn), draft=True).sum()

    amount = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(moved(amount), amount)
    assert slope.item() == pytest.approx(((moved(1e-7) - moved(-1e-7)) / 2e-7).item(), rel=1e-4)


def test_gauss_newton_layers_keep_their_nulls_in_line_of_sight_untrained():
    channels = Scenario(elements=32, incoming_rician_db=20, outgoing_rician_db=20).draw(6)
    found = rates(NewtonNetwork(Architecture()), Problem.from_channels(channels))
    assert found.mean() > 0.88 * solve(channels, effort="low").sum_rate.mean()


def test_the_shipped_file_is_small():
    assert SHIPPED.stat().st_size < 2 * 10**6


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda stored: stored.pop("starnet"), "expected a checkpoint"),
        (lambda stored: stored["starnet"].update(format_version=4), "format 1 to 3, found 4"),
        (lambda stored: stored["starnet"]["architecture"].update(width=8), "do not fit"),
        (lambda stored: stored["state_dict"].popitem(), "do not fit"),
        (lambda stored: next(iter(stored["state_dict"].values())).fill_(torch.nan), "finite"),
    ],
)
def test_a_mismatched_checkpoint_is_refused(tmp_path, spoil, message):
    stored = torch.load(SHIPPED, weights_only=True)
    spoil(stored)
    torch.save(stored, tmp_path / "w.pt")
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "w.pt")


def test_a_flipped_byte_is_noticed(tmp_path):
    data = bytearray(SHIPPED.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 200] = bytes(200)
    (tmp_path / "w.pt").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        load_network(tmp_path / "w.pt")
