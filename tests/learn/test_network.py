from dataclasses import replace

import pytest
import torch

from starnet import InputError, Problem, Scenario, load_network, solve
from starnet.learn.checkpoint import SHIPPED
from tests.support import GENERAL, ONE_CLUSTER, assert_achieved


def test_the_network_is_equivariant_to_users_and_elements():
    channels, network = GENERAL.draw(4), load_network()
    users, elements = torch.tensor([3, 0, 5, 1, 4, 2]), torch.tensor([2, 5, 0, 3, 1, 4])
    per_user = {key: getattr(channels, key)[:, users] for key in ("cluster", "side", "min_rate", "direct")}
    shuffled = replace(channels, F=channels.F[:, elements], g=channels.g[:, users][..., elements], **per_user)
    one, other = (network(Problem.from_channels(each)) for each in (channels, shuffled))
    assert torch.allclose(one.theta[..., elements], other.theta, atol=2e-3)
    assert torch.allclose(one.beams, other.beams, atol=2e-3)


@pytest.mark.parametrize(
    "scenario", [GENERAL, Scenario(p_max_dbm=20), Scenario(elements=64, antennas=9), ONE_CLUSTER.replace(antennas=1)]
)
def test_the_shipped_weights_serve_any_size(scenario):
    channels = scenario.draw(8)
    solution = solve(channels, method="learned")
    assert_achieved(channels, solution)
    assert solution.sum_rate.mean() > 0.85 * solve(channels, effort="low").sum_rate.mean()


def test_the_shipped_file_is_small():
    assert SHIPPED.stat().st_size < 2 * 10**6


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda stored: stored.pop("starnet"), "expected a checkpoint"),
        (lambda stored: stored["starnet"].update(format_version=2), "format 1, found 2"),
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
