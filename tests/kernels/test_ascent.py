"""The kernels of `fast` against the PyTorch path, whose gradients come from autograd through the system formulation."""

import itertools

import pytest
import torch

from starnet import Problem, Scenario, Surface, allocation_at, solve
from starnet.kernels import runtime
from starnet.kernels.fast.records import TILE
from starnet.optim.race import Stage
from starnet.solvers.fast import kernel_support
from starnet.solvers.fast.ascent import AscentRound
from starnet.solvers.fast.penalised import Terms
from starnet.solvers.fast.population import Population
from starnet.solvers.starts import heuristic_start, random_start
from starnet.system import surfaces
from starnet.system.formulation import Formulation
from starnet.system.options import FormulationOptions
from starnet.system.surfaces import make_surface
from tests.support import GENERAL, ONE_CLUSTER, SMALL

SIDED = GENERAL.replace(sides=[0, 1, 1], p_max_dbm=40)
OBJECTIVES = ["sum-rate", "min-power", "max-min", "energy-efficiency"]
SURFACES_BUILT_IN = list(surfaces.SURFACES)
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
    reference = AscentRound(penalised.double_precision(), position.double(), terms)
    value, gradient = reference.value_and_gradient(reference.start)
    _, found_value, _, found_gradient = kernel_support.maximise(penalised, position, Stage(0, terms.smoothing), terms)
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


def test_gradients_match_without_the_preconditioner_and_over_several_tiles():
    assert_same_gradients(*population_for(GENERAL.replace(min_rate=2)), Terms(0.1, objective_weight=0))
    assert_same_gradients(*population_for(GENERAL.replace(elements=2 * TILE + 3)), Terms(0.1))


@pytest.mark.parametrize(
    "options",
    [{}, {"surface": "active"}, {"objective": "min-power"}, {"surface": "ts", "objective": "max-min"}],
    ids=str,
)
def test_a_short_ascent_follows_the_reference(options):
    """Away from the anchor, the fit's residual is no longer 0, and the rest of its adjoint counts."""
    penalised, position = population_for(SIDED, **options)
    population = Population(position, position[..., 0], penalised)
    found = population.maximise(Stage(6, 0.1))
    with runtime.choosing(False):
        expected = population.maximise(Stage(6, 0.1))
    assert (found.value > population.maximise(Stage(0, 0.1)).value).all()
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


@pytest.mark.parametrize(
    ("surface", "objective"),
    [*(("es", each) for each in OBJECTIVES[1:]), *zip(SURFACES_BUILT_IN, itertools.cycle(OBJECTIVES), strict=False)],
)
def test_whole_solves_agree(surface, objective):
    channels = SMALL.replace(direct_link=True, direct_blockage_db=0 if "active" not in surface else 40).draw(3)
    found, expected = (
        solve(channels, surface=surface, objective=objective, effort="low", kernels=kernels)
        for kernels in (True, False)
    )
    assert not torch.equal(found.w, expected.w)
    assert found.feasible.all()
    assert expected.feasible.all()
    in_decibels = {"abs": 0.02} if objective == "min-power" else {"rel": 5e-3}
    assert found.objective.mean().item() == pytest.approx(expected.objective.mean().item(), **in_decibels)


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
