"""The compact form of L-BFGS, and the replay of recorded operators."""

import pytest
import torch

from starnet.optim import lbfgs
from starnet.optim.replay import replayed

POINTS = torch.randn(4, 2, 3, 5, dtype=torch.double, generator=torch.Generator().manual_seed(0))


def test_the_compact_form_takes_the_steps_of_the_two_loop_recursion(monkeypatch):
    rosenbrock = lbfgs.with_gradient(
        lambda x: -(10 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., 1:]) ** 2).sum(-1)
    )
    expected = lbfgs.maximise(rosenbrock, POINTS[0], 2.0, 25)
    monkeypatch.setattr(lbfgs, "LONGEST_TWO_LOOP", 0)
    torch.testing.assert_close(lbfgs.maximise(rosenbrock, POINTS[0], 2.0, 25), expected)


def in_place(x):
    total, constant = torch.zeros_like(x), torch.tensor([1.0, 2.0])
    constant *= 2
    total[..., 1:] += x[..., :-1] * constant[0]
    return (total * x).sum(-1)


FUNCTIONS = {
    "in place": in_place,
    "complex": lambda x: (torch.complex(x, x.cos()).conj() @ (1j * x[0, 0])).abs().sqrt(),
    "several results": lambda x: x.sort().values[..., 1] + torch.linalg.slogdet(x @ x.mT).logabsdet[:, None],
    "a branch": lambda x: (x.sin() if x.sum() > 0 else x.square()).sum(-1),
    "a mask": lambda x: x[x > 0].sum() * x[..., 0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_replay_gives_what_the_function_does(name):
    function = lbfgs.with_gradient(FUNCTIONS[name])
    replay, points = replayed(function), [*POINTS, -POINTS[0]]
    torch.testing.assert_close([replay(point) for point in points], [function(point) for point in points])


def test_a_replay_does_not_run_the_function():
    calls = []
    replay = replayed(lambda x: (calls.append(x), (x.exp(),))[1])
    assert all(torch.equal(replay(point)[0], point.exp()) for point in POINTS)
    assert len(calls) == 1
