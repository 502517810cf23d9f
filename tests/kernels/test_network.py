import pytest
import torch

from starnet import Problem, allocation_at, load_network
from starnet.kernels import runtime
from starnet.system.surfaces import make_surface
from tests.support import GENERAL, ONE_CLUSTER, SMALL


@pytest.mark.parametrize(
    ("scenario", "surface"),
    [(GENERAL, "es"), (SMALL.replace(incoming_rician_db=30), "split"), (ONE_CLUSTER.replace(antennas=1), "reflect")],
    ids=["general", "line of sight", "one antenna"],
)
def test_the_networks_kernels_follow_the_reference(scenario, surface):
    problem, network = Problem.from_channels(scenario.draw(9)), load_network()
    with torch.no_grad():
        found = network(problem, make_surface(surface), draft=True)
        with runtime.choosing(False):
            expected = network(problem, make_surface(surface), draft=True)
    assert not torch.equal(found.theta, expected.theta)
    # A phase can pass from the beams to the coefficients without any effect.
    assert (found.theta * expected.theta.conj()).sum((1, 2, 3)).abs().median() > 0.9999 * problem.elements
    assert torch.allclose(
        *(allocation_at(problem.with_start_axis(), each).sum_rate for each in (found, expected)), rtol=1e-2
    )
