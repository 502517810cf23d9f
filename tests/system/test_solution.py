import pickle
from dataclasses import replace

import pytest
import torch

from starnet import InputError, load_solution, save_solution, score, solve, verify
from tests.support import GENERAL, SMALL

CHANNELS = GENERAL.draw(2)


@pytest.fixture(scope="module")
def solution():
    return solve(CHANNELS, effort="low")


@pytest.mark.parametrize(
    ("key", "spoil", "fault"),
    [
        ("w", lambda w: w * 1.001, "power budget"),
        ("theta", lambda theta: theta * 1.001, "surface"),
        ("rho", lambda rho: rho * 0.99, "shares sum to one"),
        ("order", lambda order: order * 0, "order is a permutation"),
        ("w", lambda w: w * 0.5, "minimum rate"),
        ("sum_rate", lambda rate: rate + 1e-4, "stated sum rate"),
        ("settings", lambda settings: settings | {"surface": "ms"}, "surface 'ms'"),
        ("settings", lambda settings: settings | {"bits": 2}, "surface"),
    ],
)
def test_verify_names_each_fault(solution, key, spoil, fault):
    assert verify(CHANNELS, solution).faults == []
    spoilt = replace(solution, **{key: spoil(getattr(solution, key))})
    assert any(fault in line for line in verify(CHANNELS, spoilt).faults)


def test_a_solution_for_other_sizes_is_refused(solution):
    with pytest.raises(InputError, match="does not match the channels"):
        verify(SMALL.draw(2), solution)


def test_an_error_is_given_in_the_constraints_own_terms(solution):
    found = verify(CHANNELS, replace(solution, theta=solution.theta * 2**0.5, w=solution.w * 1.5**0.5))
    assert "draw 0: energy conservation of surface 'es' is off by 1" in found.faults
    assert "draw 0: power budget is exceeded by 50%" in found.faults


def test_faults_follow_their_draws_through_indexing_files_and_pickle(solution, tmp_path):
    scored = score(CHANNELS, solution.w * torch.tensor([1, 2])[:, None, None], solution.theta)
    save_solution(scored, tmp_path / "s.npz")
    for each in (scored, load_solution(tmp_path / "s.npz"), pickle.loads(pickle.dumps(scored))):
        assert each[0].faults == ()
        assert each[1].faults == ("draw 0: power budget is exceeded by 300%",)
