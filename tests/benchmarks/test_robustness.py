from dataclasses import replace

import pytest
import torch

from starnet import solve
from starnet.benchmarks.robustness import RUNS, awkward_channels, falsely_feasible, suited


@pytest.mark.parametrize("name", RUNS)
def test_awkward_channels_give_no_nan_and_no_false_claim(name):
    channels = suited(awkward_channels(3, 6, most_elements=6), RUNS[name].options)
    solution = solve(channels, **RUNS[name].options)
    assert all(value.isfinite().all() for value in vars(solution).values() if isinstance(value, torch.Tensor))
    assert solution.feasible.any()
    assert falsely_feasible(channels, solution) == 0
    assert falsely_feasible(channels, replace(solution, sum_rate=solution.sum_rate + 1)) == solution.feasible.sum()
