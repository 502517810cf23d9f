"""The kernels of `fast` against the PyTorch path, whose gradients come from autograd through the system formulation."""

import itertools

import pytest
import torch

from starnet import Problem, Scenario, Surface, allocation_at, solve
from starnet.kernels import runtime
from starnet.optim.lbfgs import with_gradient
from starnet.solvers.fast import kernel_support
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.solvers.starts import heuristic_start, random_start
from starnet.system.formulation import Formulation
from starnet.system.options import FormulationOptions
from starnet.system.surfaces import make_surface
from tests.support import GENERAL, ONE_CLUSTER, SMALL

SIDED = GENERAL.replace(sides=[0, 1, 1], p_max_dbm=40)
OBJECTIVES = ["sum-rate", "min-power", "max-min", "energy-efficiency"]
SURFACES = ["es", "split", "ms", "coupled", "ts", "active", "active-reflect", "practical"]


def population_for(scenario, **options):
    formulation = Formulation.of(FormulationOptions(**options))
    problem = formulation.problem(scenario.draw(5))
    starts = random_start(problem, Surface(), 2, 0).map(
        lambda one, other: torch.cat([one, other], 1), heuristic_start(problem, Surface(), 2, 0)
    )
    population = Population.of(problem, formulation.surface, formulation.objective, starts)
    shake = torch.randn(population.position.shape, generator=torch.Generator().manual_seed(0))
    return population.penalised, 1.2 * population.position + 0.03 * shake


def assert_same_gradients(penalised, position, terms):
    exact = penalised.double_precision()
    value, gradient = with_gradient(lambda at: exact.value(at, terms))(position.double())
    gradient = exact.held(gradient, position.double(), terms)
    _, found_value, found_gradient = kernel_support.maximise(penalised, position, 0, terms)
    assert torch.allclose(found_value.double(), value, rtol=1e-4, atol=1e-3)
    assert gradient.norm(dim=-1).min() > 1e-3
    assert ((found_gradient - gradient).norm(dim=-1) / gradient.norm(dim=-1)).max() < 2e-3


@pytest.mark.parametrize(("surface", "objective"), list(itertools.product(SURFACES, OBJECTIVES)))
def test_values_and_gradients_match_autograd(surface, objective):
    for bits, terms in (
        (None, Terms(0.1, projected=True)),
        (3, Terms(0.1, projected=True)),
        (1, Terms(0.2, proximal_weight=0.4, objective_weight=0.5)),
    ):
        assert_same_gradients(*population_for(SIDED, surface=surface, objective=objective, bits=bits), terms)


@pytest.mark.parametrize(
    ("scenario", "surface"),
    [
        (ONE_CLUSTER.replace(antennas=1), "es"),
        (SMALL.replace(elements=1, incoming_rician_db=60), "es"),
        (SMALL.replace(sides=1), "ts"),
        (SMALL.replace(min_rate=0, users_per_cluster=1), "es"),
    ],
    ids=["one antenna", "one element", "one side", "no minimum"],
)
def test_gradients_match_in_corners(scenario, surface):
    for objective in ("sum-rate", "energy-efficiency"):
        assert_same_gradients(
            *population_for(scenario, surface=surface, objective=objective), Terms(0.1, projected=True)
        )


def test_held_parts_match():
    assert_same_gradients(*population_for(GENERAL), Terms(0.1, hold_directions=True, hold_theta=True))


def test_a_short_ascent_follows_the_reference():
    penalised, position = population_for(GENERAL)
    population = Population(position, position[..., 0], penalised)
    found = population.maximise(9, Terms(0.1))
    with runtime.choosing(False):
        expected = population.maximise(9, Terms(0.1))
    assert (found.value > population.maximise(0, Terms(0.1)).value).all()
    assert (found.position - expected.position).norm(dim=-1).median() < 1e-3
    assert (found.value - expected.value).abs().median() < 1e-3


@pytest.mark.parametrize(
    ("scenario", "surface"), [(GENERAL, "es"), (Scenario(), "split"), (SMALL.replace(antennas=1), "es")]
)
def test_the_heuristic_start_follows_the_reference(scenario, surface):
    problem = Problem.from_channels(scenario.draw(5))
    found = heuristic_start(problem, make_surface(surface), 4, 1)
    with runtime.choosing(False):
        expected = heuristic_start(problem, make_surface(surface), 4, 1)
    assert (found.theta - expected.theta).abs().amax((2, 3)).quantile(0.9) < 1e-2
    rates = (allocation_at(problem.with_start_axis(), each).sum_rate for each in (found, expected))
    assert torch.sub(*rates).abs().median() < 1e-3


def test_whole_solves_agree():
    channels = GENERAL.draw(8)
    found, expected = (solve(channels, effort="low", kernels=kernels).sum_rate for kernels in (True, False))
    assert not torch.equal(found, expected)
    assert found.mean().item() == pytest.approx(expected.mean().item(), rel=3e-3)


def test_results_depend_on_neither_the_batch_nor_the_threads():
    channels = Scenario().draw(24)
    together = solve(channels).sum_rate
    torch.set_num_threads(3)
    try:
        threaded = solve(channels).sum_rate
    finally:
        torch.set_num_threads(1)
    assert torch.allclose(together, threaded, rtol=1e-4)
    assert torch.allclose(together[5:8], solve(channels[5:8], batch_size=1).sum_rate, rtol=1e-4)
