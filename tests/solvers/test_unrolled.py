import copy
import warnings
from dataclasses import replace

import pytest
import torch

from starnet import GradientWarning, InputError, Point, Problem, Unrolled
from starnet.solvers.conic.eigen import best_received_vectors, top_eigenpair
from starnet.solvers.conic.formulation import outer
from starnet.solvers.conic.layers import LayerBackend
from starnet.solvers.conic.native import NativeBackend, centring
from starnet.solvers.fast.feasibility import make_feasible
from starnet.system.surfaces import Surface, make_surface
from tests.support import GENERAL, SMALL, random_starts, record_passive_steps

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


PROBLEM, START = random_starts(SMALL.draw(3))


def backward(module):
    """The sum rate's gradient in the channels, and the draws that a warning names."""
    outgoing = PROBLEM.outgoing.clone().requires_grad_()
    with warnings.catch_warnings(record=True, action="always", category=GradientWarning) as caught:
        module(replace(PROBLEM, outgoing=outgoing), START)[1].sum_rate.sum().backward()
    return outgoing.grad, [draw for each in caught if each.category is GradientWarning for draw in each.message.draws]


def test_an_accuracy_beyond_rounding_gives_the_same_gradient():
    (usual, _), (strict, named) = (backward(Unrolled(1, accuracy=accuracy)) for accuracy in (None, 1e-12))
    assert named == []
    assert ((strict - usual).norm(dim=(1, 2)) < 1e-2 * usual.norm(dim=(1, 2))).all()


@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
def test_a_failed_draw_is_named_and_spoils_no_other(backend):
    module = Unrolled(1, epsilons=(), backend=backend, accuracy=1e-6)
    solve = module.backend
    expected, named = backward(module)
    assert named == []
    module.backend = lambda step: solve(replace(step, bound=step.bound + torch.tensor([[0], [torch.nan], [0]])))
    found, named = backward(module)
    assert named == [1]
    assert torch.allclose(found[::2], expected[::2])
    with pytest.warns(GradientWarning, match=r"draws \[1\]"):
        module(PROBLEM, START.map(lambda value: value.clone().requires_grad_()))
    with warnings.catch_warnings(action="error", category=GradientWarning):
        module(PROBLEM, START)


def test_uncentred_draws_are_reported(monkeypatch):
    """No known input defeats the centring, so it is given too few steps."""
    monkeypatch.setattr(centring, "MAX_STEPS", 1)
    found, named = backward(Unrolled(1))
    assert named == [0, 1, 2]
    assert found.isfinite().all()


def test_draws_that_scs_leaves_unfinished_are_reported():
    class Impatient(LayerBackend):
        max_iterations = 1000

    module = Unrolled(1, epsilons=())
    module.backend = Impatient(1e-30)
    assert backward(module)[1] == [0, 1, 2]


def test_spare_power_in_the_null_space_is_not_taken_for_the_beam():
    blocks, channels = torch.diag(torch.tensor([0.04, 0.3, 0.3]).cdouble()), torch.tensor([[2j, 0, 0]]).cdouble()
    beam, unique = best_received_vectors(blocks, channels, torch.ones(3).cdouble())
    assert unique
    assert torch.allclose(beam, torch.tensor([0.2, 0, 0]).cdouble())
    assert not best_received_vectors(blocks, torch.eye(3).cdouble(), beam)[1]


@pytest.mark.parametrize("name", ["reflect", "split"])
def test_the_surface_is_kept(name):
    surface = make_surface(name)
    module = Unrolled(1, epsilons=(0.9,), surface=name)
    theta = module(PROBLEM, START)[0].theta
    assert torch.allclose(theta.abs(), surface.sides(4, "cpu").double())
    assert torch.equal(Unrolled(1, epsilons=(0.9,))(PROBLEM, START, surface)[0].theta, theta)


@pytest.mark.parametrize("surface", ["ms", "coupled", "ts", "splitt", Surface(bits=2), 3])
def test_other_surfaces_are_refused(surface):
    with pytest.raises(InputError, match="surface: "):
        Unrolled(surface=surface)
    with pytest.raises(InputError, match="surface: "):
        Unrolled()(PROBLEM, START, surface)


def test_a_bad_start_is_refused():
    with pytest.raises(InputError, match=r"theta: .* shape \[3, 2, 4\]"):
        Unrolled()(PROBLEM, Point(START.beams, START.theta[:, 0]))
    with pytest.raises(InputError, match=r"start.beams: draws \[2\] are not finite"):
        Unrolled()(PROBLEM, Point(START.beams / torch.tensor([1, 1, 0])[:, None, None], START.theta))


@pytest.mark.parametrize("rounds", [0, 1])
def test_the_result_is_allowed_whatever_the_start(rounds):
    point, _ = Unrolled(rounds, epsilons=())(PROBLEM, START.map(lambda value: 3 * value.cfloat()))
    assert (point.beams.abs().square().sum((1, 2)) <= 1 + 1e-12).all()
    assert (point.theta.abs().square().sum(1) - 1).abs().max() < 1e-12


def test_pytorchs_modes_and_single_precision_change_nothing():
    module = Unrolled(1, epsilons=(0.9,))

    def run(problem, start):
        start = start.map(lambda value: value.clone().requires_grad_())
        rates = module(problem, start)[1].sum_rate
        return rates.detach(), torch.autograd.grad(rates.sum(), start.theta)[0]

    problem, start = PROBLEM.single_precision(), START.map(torch.Tensor.cfloat)
    rates, gradient = run(problem, start)
    assert (rates.dtype, gradient.dtype) == (torch.float64, torch.complex64)
    for found, expected in zip((rates, gradient), run(PROBLEM, START), strict=True):
        assert (found - expected).norm() < 1e-4 * expected.norm()

    with torch.inference_mode():
        assert torch.allclose(module(problem, start)[1].sum_rate, rates, rtol=1e-9)
        made_there = PROBLEM.map(torch.clone)
    assert torch.allclose(run(made_there, start)[0], rates, rtol=1e-4)

    torch.set_default_dtype(torch.float64)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert all(map(torch.equal, run(problem, start), (rates, gradient)))
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
