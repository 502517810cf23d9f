"""A newcomer's first mistakes in calling the library get an error that names the cure."""

import numpy as np
import pytest
import torch

import starnet.modelling as sm
from starnet import InputError


def strongest(d, variable):
    return sm.maximise(sm.power(d.G @ variable("theta", sm.Phases(4))))


@pytest.mark.parametrize("goal", [sm.maximise, sm.minimise])
def test_a_constraint_without_a_name_is_shown_how_to_get_one(goal):
    value = torch.tensor(1.0)
    with pytest.raises(InputError, match=rf"a name, as in sm.{goal.__name__}\(value, sinr="):
        goal(value, sm.at_least(value, 0.5))


DRAW = {"G": np.ones((2, 4), complex), "h": np.ones((3, 4), complex)}


@pytest.mark.parametrize(
    ("data", "cure"), [([DRAW, DRAW], "np.stack"), (lambda rng: DRAW, "np.stack"), (DRAW, r"array\[None\]")]
)
def test_draws_that_are_not_stacked_are_shown_how_to_be(data, cure):
    with pytest.raises(InputError, match=cure):
        sm.solve(strongest, data)
