from dataclasses import replace

import numpy as np
import pytest
import torch

from starnet import InputError, Status, estimate, solve
from tests.support import SMALL, assert_achieved


@pytest.mark.parametrize("method", ["fast", "learned", "paper"])
def test_a_margin_is_met_where_it_can_be_and_dropped_elsewhere(method, caplog):
    channels = replace(SMALL.draw(2), p_max_dbm=[50, 25])
    solution = solve(channels, method=method, effort="low", rate_margin=1.5)
    assert_achieved(channels, solution)
    assert (solution.status != Status.INFEASIBLE).all()
    assert (solution.rates.amin(1) > 1.6 - 1e-6).tolist() == [True, False]
    assert "1 draw(s) cannot meet the rate margin" in caplog.text


@pytest.mark.parametrize("method", ["fast", "learned", "paper"])
def test_an_absurdly_loud_draw_is_solved_with_the_rest(method):
    channels = replace(SMALL.draw(2), p_max_dbm=[35, 300], noise_dbm=[-90, -300])
    solution = solve(channels, method=method, effort="low")
    assert solution.feasible.all()
    assert solution.sum_rate[1] > solution.sum_rate[0]


def test_any_kind_of_integer_picks_a_batch_of_one():
    channels = SMALL.draw(3)
    for index in (1, np.int64(1), torch.tensor(1)):
        assert torch.equal(channels[index].F, channels.F[1:2])


def test_time_switching_names_the_draw_that_it_cannot_serve():
    channels = replace(SMALL.draw(3), side=[[0, 0, 1, 1], [0, 0, 1, 1], [0, 1, 1, 1]])
    with pytest.raises(InputError, match="cluster 0 of draw 2"):
        solve(channels, surface="ts", batch_size=2)


def test_users_out_of_the_surfaces_reach_are_pointed_out(caplog):
    assert not solve(SMALL.draw(1), surface="reflect", method="learned").feasible.any()
    assert "does not reach" in caplog.text


def test_counts_and_seeds_must_be_whole():
    with pytest.raises(InputError, match="draws"):
        SMALL.draw(1e1)
    with pytest.raises(InputError, match="seed"):
        estimate(SMALL.draw(1), 0.1, seed=-1)
