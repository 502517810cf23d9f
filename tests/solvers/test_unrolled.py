import copy
import warnings
from dataclasses import replace

import pytest
import torch

from starnet import GradientWarning, InputError, Point, Problem, Scenario, Unrolled
from starnet.benchmarks.bench import random_starts, record_passive_steps
from starnet.benchmarks.gradients import SHAPES, Line, Slopes, central_difference, compare
from starnet.solvers.conic.eigen import best_received_vectors, top_eigenpair
from starnet.solvers.conic.formulation import outer
from starnet.solvers.conic.layers import LayerBackend
from starnet.solvers.conic.native import NativeBackend, centring
from starnet.solvers.fast.feasibility import make_feasible
from starnet.system.surfaces import Surface, make_surface
from tests.support import GENERAL, SMALL

SCHEDULES = {
    "active step": {"rounds": 1, "epsilons": ()},
    "passive step": {"rounds": 1, "active_steps": 0, "epsilons": (0.9,)},
    "two rounds": {"rounds": 2, "epsilons": (0.9,)},
}


def inputs_for(scenario):
    channels = scenario.draw(2, seed=1)
    problem, point = random_starts(channels)
    point = make_feasible(problem, point, Surface())
    return channels, {"F": channels.F, "g": channels.g, "beams": point.beams, "theta": point.theta}


def check_gradients(module, scenario):
    channels, inputs = inputs_for(scenario)

    def score(F, g, beams, theta):
        point, allocation = module(Problem.from_channels(replace(channels, F=F, g=g)), Point(beams, theta))
        return allocation.sum_rate.sum() + point.theta.real.sum() + point.beams.imag.sum()

    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    score(**leaves).backward()
    torch.manual_seed(0)
    for name, value in inputs.items():
        direction = torch.randn_like(value) * value.abs().mean()
        with torch.no_grad():
            up, down = (score(**(inputs | {name: value + sign * 1e-4 * direction})) for sign in (1, -1))
        assert (leaves[name].grad.conj() * direction).real.sum().item() == pytest.approx(
            (up - down).item() / 2e-4, rel=1e-3
        ), name


@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_gradients_match_central_differences(backend, schedule):
    # A difference quotient magnifies SCS's noise, so it needs tighter solves than the gradient does.
    accuracy = 1e-11 if backend == "cvxpylayers" else None
    check_gradients(Unrolled(backend=backend, accuracy=accuracy, **SCHEDULES[schedule]), SMALL)


def test_gradients_match_on_the_general_model():
    check_gradients(Unrolled(), GENERAL)


def test_the_top_eigenpair_has_a_gradient_at_rank_one():
    vector = torch.randn(4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: top_eigenpair(outer(x), x), vector)


def test_the_backward_pass_stores_no_more_for_more_iterations():
    step = record_passive_steps(SMALL.draw(1))[:2]
    step = replace(step, vectors=step.vectors.requires_grad_())

    def stored(accuracy):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: (sizes.append(x.numel()), x)[1], lambda x: x):
            NativeBackend(accuracy, differentiable=True)(step)
        return sum(sizes)

    assert stored(1e-2) == stored(1e-7) > 0


@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
def test_the_module_survives_copying_and_saving(backend, tmp_path):
    channels, inputs = inputs_for(SMALL)
    arguments = Problem.from_channels(channels), Point(inputs["beams"], inputs["theta"])
    module = Unrolled(1, backend=backend, accuracy=1e-5)
    expected = module(*arguments)[1].sum_rate
    torch.save(module, tmp_path / "module.pt")
    assert not module.state_dict()
    for twin in (copy.deepcopy(module), torch.load(tmp_path / "module.pt", weights_only=False)):
        assert torch.equal(twin(*arguments)[1].sum_rate, expected)


def hard_line(shape, seed, draws):
    return Line.random(Scenario(**SHAPES[shape]).draw(32, seed), seed)[torch.tensor(draws)]


@pytest.fixture(scope="module")
def line():
    return Line.random(SMALL.draw(3), 0)


@pytest.mark.parametrize(
    ("shape", "seed", "draws"),
    [("default, M = 10", 100, [6, 16]), ("one antenna", 102, [3]), ("line of sight", 103, [20])],
)
def test_gradients_are_true_from_infeasible_starts(shape, seed, draws):
    found = compare(Unrolled(), hard_line(shape, seed, draws))
    assert found["infeasible starts"] == found["stable"] == len(draws)
    assert found["reported"] == 0
    assert max(found["worst in its batch, %"], found["worst alone, %"]) < 0.1


def test_a_step_that_the_minimum_rates_leave_no_room_has_a_gradient():
    """Rounding decides whether this draw's fourth step sticks on the central path, so it is tried in many roundings."""
    line = Line.random(Scenario(**SHAPES["one antenna"]).draw(72, 9), 9)[torch.full((16,), 7)]
    problem, start = line.at(1e-12 * torch.arange(16, dtype=torch.float64))
    found = Slopes.of(Unrolled(), Line(problem, start, line.problem_change, line.start_change))
    assert not found.reported.any()
    assert torch.allclose(found.value, central_difference(Unrolled(), line[0], 1e-5), rtol=1e-2)


def test_the_comparison_catches_a_wrong_gradient(line):
    def blind_to_the_start(problem, start):
        return Unrolled(0)(problem, start.map(torch.Tensor.detach))

    assert compare(blind_to_the_start, line)["off by over 1%"] == 3


def test_an_accuracy_beyond_rounding_gives_the_same_gradient(line):
    usual, strict = (Slopes.of(Unrolled(1, accuracy=accuracy), line) for accuracy in (None, 1e-12))
    assert not strict.reported.any()
    assert torch.allclose(strict.value, usual.value, rtol=1e-2)


@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
def test_a_failed_draw_is_named_and_spoils_no_other(line, backend):
    module = Unrolled(1, epsilons=(), backend=backend, accuracy=1e-6)
    solve = module.backend
    expected = Slopes.of(module, line)
    module.backend = lambda step: solve(replace(step, bound=step.bound + torch.tensor([[0], [torch.nan], [0]])))
    found = Slopes.of(module, line)
    assert (expected.reported.tolist(), found.reported.tolist()) == ([False] * 3, [False, True, False])
    assert torch.allclose(found.value[::2], expected.value[::2])
    with pytest.warns(GradientWarning, match=r"draws \[1\]"):
        module(*line.at(torch.zeros(3, requires_grad=True)))
    with warnings.catch_warnings(action="error", category=GradientWarning):
        module(line.problem, line.start)


def test_uncentred_draws_are_reported(line, monkeypatch):
    monkeypatch.setattr(centring, "MAX_STEPS", 1)
    found = Slopes.of(Unrolled(1), line)
    assert found.reported.all()
    assert found.value.isfinite().all()


def test_draws_that_scs_leaves_unfinished_are_reported(line, monkeypatch):
    arguments = LayerBackend._arguments
    monkeypatch.setattr(LayerBackend, "_arguments", lambda *given: arguments(*given) | {"max_iters": 1000})
    assert Slopes.of(Unrolled(1, epsilons=(), backend="cvxpylayers", accuracy=1e-30), line).reported.all()


def test_spare_power_in_the_null_space_is_not_taken_for_the_beam():
    blocks, channels = torch.diag(torch.tensor([0.04, 0.3, 0.3]).cdouble()), torch.tensor([[2j, 0, 0]]).cdouble()
    beam, unique = best_received_vectors(blocks, channels, torch.ones(3).cdouble())
    assert unique
    assert torch.allclose(beam, torch.tensor([0.2, 0, 0]).cdouble())
    assert not best_received_vectors(blocks, torch.eye(3).cdouble(), beam)[1]


@pytest.mark.parametrize("name", ["reflect", "split"])
def test_the_surface_is_kept(line, name):
    surface = make_surface(name)
    module = Unrolled(1, epsilons=(0.9,), surface=name)
    theta = module(line.problem, line.start)[0].theta
    assert torch.allclose(theta.abs(), surface.sides(4, "cpu").double())
    assert torch.equal(Unrolled(1, epsilons=(0.9,))(line.problem, line.start, surface)[0].theta, theta)


@pytest.mark.parametrize("surface", ["ms", "coupled", "ts", "splitt", Surface(bits=2), 3])
def test_other_surfaces_are_refused(line, surface):
    with pytest.raises(InputError, match="surface: "):
        Unrolled(surface=surface)
    with pytest.raises(InputError, match="surface: "):
        Unrolled()(line.problem, line.start, surface)


def test_a_bad_start_is_refused(line):
    with pytest.raises(InputError, match=r"start.theta: .* shape \[3, 2, 4\]"):
        Unrolled()(line.problem, Point(line.start.beams, line.start.theta[:, 0]))
    with pytest.raises(InputError, match=r"start.beams: draws \[2\] are not finite"):
        Unrolled()(line.problem, Point(line.start.beams / torch.tensor([1, 1, 0])[:, None, None], line.start.theta))


@pytest.mark.parametrize("rounds", [0, 1])
def test_the_result_is_allowed_whatever_the_start(line, rounds):
    point, _ = Unrolled(rounds, epsilons=())(line.problem, line.start.map(lambda value: 3 * value.cfloat()))
    assert (point.beams.abs().square().sum((1, 2)) <= 1 + 1e-12).all()
    assert (point.theta.abs().square().sum(1) - 1).abs().max() < 1e-12


def test_pytorchs_modes_and_single_precision_change_nothing(line):
    module = Unrolled(1, epsilons=(0.9,))

    def run(problem, start):
        start = start.map(lambda value: value.clone().requires_grad_())
        rates = module(problem, start)[1].sum_rate
        return rates.detach(), torch.autograd.grad(rates.sum(), start.theta)[0]

    problem, start = line.problem.single_precision(), line.start.map(torch.Tensor.cfloat)
    rates, gradient = run(problem, start)
    assert (rates.dtype, gradient.dtype) == (torch.float64, torch.complex64)
    for found, expected in zip((rates, gradient), run(line.problem, line.start), strict=True):
        assert (found - expected).norm() < 1e-4 * expected.norm()

    with torch.inference_mode():
        assert torch.allclose(module(problem, start)[1].sum_rate, rates, rtol=1e-9)
        made_there = line.problem.map(torch.clone)
    assert torch.allclose(run(made_there, start)[0], rates, rtol=1e-4)

    torch.set_default_dtype(torch.float64)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert all(map(torch.equal, run(problem, start), (rates, gradient)))
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
