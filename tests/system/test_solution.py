from dataclasses import replace

import pytest

from starnet import InputError, solve, verify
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
