"""The public modules under what PyTorch users ordinarily do."""

import contextlib
import functools
import gc
import itertools
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import starnet
from starnet import Point, Problem, Scenario, allocation_at, solve
from tests.support import SMALL


@pytest.fixture(scope="module")
def solved():
    channels = SMALL.draw(2)
    return channels, Problem.from_channels(channels), solve(channels, method="learned")


MODULES = {
    "allocation_at": lambda problem, point: point,
    "FastSolver": lambda problem, point: starnet.FastSolver("low")(problem, point).point,
    "TwoLayer": lambda problem, point: starnet.TwoLayer()(problem, point).point,
    "Algorithm 1": lambda *inputs: starnet.ActiveBeamforming()(*inputs, allocation_at(*inputs)).point,
    "Algorithm 2": lambda *inputs: starnet.PassiveBeamforming()(*inputs, allocation_at(*inputs)).point,
}


@pytest.mark.parametrize("name", MODULES)
def test_single_precision_inputs_work(solved, name):
    channels, problem, solution = solved
    point = solution.point(channels)
    expected = allocation_at(problem, MODULES[name](problem, point)).sum_rate
    for given in (problem, problem.single_precision()):
        found = allocation_at(given, MODULES[name](given, point.single_precision()))
        assert found.feasible.all()
        assert torch.allclose(found.sum_rate.double(), expected, rtol=5e-3)


@pytest.mark.parametrize("name", MODULES)
def test_no_point_outside_the_constraints_counts_as_feasible(solved, name):
    channels, problem, solution = solved
    point = solution.point(channels)
    assert torch.allclose(allocation_at(problem, point).sum_rate, solution.sum_rate)
    for outside in (Point(solution.w, solution.theta), replace(point, theta=1.01 * point.theta)):
        assert not allocation_at(problem, outside).feasible.any()
        assert name == "allocation_at" or allocation_at(problem, MODULES[name](problem, outside)).feasible.all()
    with pytest.raises(starnet.InputError, match="beams: expected shape"):
        MODULES["allocation_at"](problem, allocation_at(problem, replace(point, beams=point.beams[..., :1])))


@contextlib.contextmanager
def double_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("mode", [torch.inference_mode, double_by_default, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize(
    "options",
    [{"surface": "coupled"}, {"surface": "practical", "kernels": False}, {"method": "paper"}, {"method": "learned"}],
    ids=str,
)
def test_the_callers_modes_change_nothing(mode, options):
    scenario = SMALL.replace(sides=0, min_rate=0.01)
    expected = solve(scenario.draw(2), effort="low", **options).sum_rate
    with mode():
        assert torch.allclose(solve(scenario.draw(2), effort="low", **options).sum_rate, expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["native", "cvxpylayers", "network"])
def test_ctrl_c_in_the_exit_of_no_grad_leaves_gradients_on(solved, name, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    channels, problem, solution = solved
    point = solution.point(channels).map(lambda value: value.clone().requires_grad_())
    if name == "network":
        call = functools.partial(starnet.load_network().requires_grad_(), problem)
    else:
        call = functools.partial(starnet.Unrolled(1, backend=name), problem, point)
    monkeypatch.setattr(torch.no_grad, "__exit__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        call()
    assert torch.is_grad_enabled()


@pytest.mark.parametrize("nth", range(2))
def test_ctrl_c_in_the_exit_of_inference_mode_leaves_it(nth, monkeypatch):
    exits, leave = itertools.count(), torch.inference_mode.__exit__

    def interrupted(*arguments):
        if next(exits) == nth:
            raise KeyboardInterrupt
        leave(*arguments)

    monkeypatch.setattr(torch.inference_mode, "__exit__", interrupted)
    with pytest.raises(KeyboardInterrupt) as kept_as_in_a_notebook:
        solve(SMALL.draw(1), effort="low")
    assert (torch.is_grad_enabled(), torch.is_inference_mode_enabled()) == (True, False)
    del kept_as_in_a_notebook
    gc.collect()
    assert (torch.is_grad_enabled(), torch.is_inference_mode_enabled()) == (True, False)


def test_opting_into_tf32_does_not_reach_the_solvers_products():
    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "mm" in func.__name__ and args[0].dtype in (torch.float32, torch.complex64):
                seen.add(torch.backends.cuda.matmul.fp32_precision)
            return func(*args, **(kwargs or {}))

    torch.set_float32_matmul_precision("high")
    try:
        with Watch():
            solve(SMALL.draw(1), start="learned", effort="low", kernels=False)
        assert (seen, torch.get_float32_matmul_precision()) == ({"ieee"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_adam_on_the_loss_ends_feasible():
    problem, generator = Problem.from_channels(Scenario().draw(8)), torch.Generator().manual_seed(0)
    free = [
        torch.randn(8, *shape, dtype=torch.complex64, generator=generator).requires_grad_()
        for shape in ((3, 4), (2, 10))
    ]
    optimiser = torch.optim.Adam(free, 0.03)
    for _ in range(300):
        optimiser.zero_grad()
        allocation = allocation_at(problem, Point(*free).normalised())
        allocation.loss.sum().backward()
        optimiser.step()
    assert allocation.feasible.all()
    assert allocation.sum_rate.mean() > 9


def test_an_implausible_snr_warns_from_python(caplog):
    solve(SMALL.draw(1), effort="low")
    assert not caplog.text
    solve(SMALL.replace(p_max_dbm=130).draw(1), effort="low")
    assert "implausible" in caplog.text


def test_a_users_objective_works_in_inference_mode():
    def fair(rates, watts):
        return rates.log().sum(-1)

    with torch.inference_mode():
        channels = SMALL.draw(1)
        solution = solve(channels, objective=fair, effort="low")
        scored = starnet.score(channels, solution.w, solution.theta, objective=fair)
    assert torch.allclose(scored.objective, solution.objective, atol=1e-3)
    assert solution.objective > fair(solve(channels, effort="low").rates, None)
