import pytest
import torch

from starnet.benchmarks.operators import Tally, per_iteration
from tests.support import SMALL, record_passive_steps


@pytest.mark.parametrize("inference", [False, True])
def test_every_wait_for_the_host_is_counted(inference):
    with torch.inference_mode(inference):
        values = torch.eye(2)
        with Tally() as mode:
            values.sum().item(), bool(values.any()), values[values > 0], torch.linalg.eigh(values)
    assert mode.counts["synchronisations"] == 4
    assert mode.counts["masks"] == 1


def test_an_iteration_waits_once_and_calls_as_many_operators_for_any_batch():
    recorded = record_passive_steps(SMALL.draw(4))
    assert len(recorded) > 50
    one, many = per_iteration(recorded[:2]), per_iteration(recorded[:100])
    assert one["calls"] == many["calls"] < 300
    assert one["synchronisations"] == many["synchronisations"] == 1
