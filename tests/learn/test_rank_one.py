from dataclasses import replace

import pytest
import torch

from starnet import Channels, Problem, Scenario, load_network, solve, train
from starnet.learn.network.rank_one import RankOneUpdates, strong_mode, takes_branch
from starnet.system.physics.rates import combined_channels
from starnet.system.surfaces import Surface
from tests.support import ROOT, assert_achieved

RANK_ONE = Scenario(elements=32, incoming_rician_db=30, outgoing_rician_db="los")
RELEASED = ROOT / "tests/released/v2/shipped.pt"


def test_the_strong_mode_is_the_first_singular_vector():
    problem = Problem.from_channels(RANK_ONE.draw(4))
    (mode, share), (_, values, vectors) = strong_mode(problem), torch.linalg.svd(problem.incoming)
    assert torch.allclose((vectors[:, 0] * mode).sum(-1).abs(), torch.tensor(1.0).double(), atol=1e-5)
    assert torch.allclose(share, 1 - values[:, 0] ** 2 / values.square().sum(-1), rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "taken"),
    [
        ({}, True),
        ({"incoming_rician_db": 3}, False),
        ({"incoming_rician_db": "los", "min_rate": 0}, False),
        ({"antennas": 1}, False),
        ({"p_max_dbm": 20}, False),
        ({"direct_link": True, "direct_blockage_db": -10}, False),
    ],
    ids=["rank one", "scattering", "no weak mode", "one antenna", "weak modes too weak", "direct link"],
)
def test_only_draws_with_useful_weak_modes_take_the_branch(changes, taken):
    problem = Problem.from_channels(RANK_ONE.replace(**changes).draw(4)).single_precision()
    assert takes_branch(problem).tolist() == [taken] * 4


def test_candidates_cancel_the_strong_mode_outside_one_cluster():
    problem = Problem.from_channels(RANK_ONE.draw(8)).single_precision()
    first = load_network().branch.scouting(RankOneUpdates(problem, Surface()), 3, 1, 0)
    along = (combined_channels(problem, first.theta[:, 0]) @ strong_mode(problem)[0][..., None]).abs()
    by_cluster = along.view(8, 3, 3).amax(-1).sort(-1).values
    assert (by_cluster[:, 1] / by_cluster[:, 2]).median() < 0.05


def test_other_draws_keep_the_released_answer_in_a_mixed_batch():
    parts = [each.draw(2) for each in (RANK_ONE, RANK_ONE.replace(incoming_rician_db=3))]
    problem = Problem.from_channels(Channels.concatenate(parts))[torch.tensor([0, 2, 3, 1])]
    network, released = load_network().double(), load_network(RELEASED).double()
    theta = network(problem, draft=True).theta
    assert torch.allclose(theta[1:3], released(problem, draft=True).theta[1:3])
    assert torch.allclose(theta[::3], network.branch(problem, draft=True).theta[::3], atol=1e-6)
    mixed, alone = (network.training_outputs(each, Surface(), 2, 0) for each in (problem, problem[3:]))
    assert torch.allclose(mixed.scores[:, 3:], alone.scores, atol=1e-6)
    assert torch.allclose(mixed.stages[0].theta[3:], alone.stages[0].theta, atol=1e-6)


def test_the_branch_is_equivariant_and_its_kernels_agree_with_pytorch():
    channels, network = RANK_ONE.replace(elements=16, p_max_dbm=42).draw(3), load_network()
    users, elements = torch.arange(9).roll(4), torch.arange(16).roll(5)
    per_user = {key: getattr(channels, key)[:, users] for key in ("cluster", "side", "min_rate")}
    shuffled = replace(channels, F=channels.F[:, elements], g=channels.g[:, users][..., elements], **per_user)
    assert takes_branch(Problem.from_channels(channels)).all()
    with torch.no_grad():
        compiled = network(Problem.from_channels(channels), draft=True)
    other = network(Problem.from_channels(shuffled), draft=True)
    assert torch.allclose(compiled.theta[..., elements], other.theta, atol=2e-2)


def test_the_branch_comes_near_the_optimum():
    channels = RANK_ONE.draw(128, seed=5)
    best = solve(channels).sum_rate.mean()
    for effort, share in (("normal", 0.8), ("high", 0.88)):
        solution = solve(channels, method="learned", effort=effort)
        assert_achieved(channels, solution)
        assert solution.sum_rate.mean() > share * best


def test_the_shipped_recipe_trains_the_branch_alone(tmp_path):
    small = {"steps": 1, "batch_size": 2, "validation_draws": 2, "variety": {"elements": 32, "rank_one": 1}}
    weights = train("train_branch", tmp_path, progress=False, **small).network.state_dict()
    for name, value in load_network(RELEASED).state_dict().items():
        assert weights[name].equal(value)
    assert not weights["branch.control"].equal(weights["control"])
