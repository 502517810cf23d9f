"""What `solve` and `score` promise, however a model is written and called."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import starnet
import starnet.modelling as sm
from starnet import Status
from starnet.modelling import api, search
from tests.modelling.models import channel, downlink, least_power, max_min, sum_rate
from tests.support import SMALL

solve = functools.partial(sm.solve, effort="low")
DATA = downlink(M=2, power=10.0)


@pytest.fixture(scope="module")
def least():
    return solve(least_power, DATA)


def test_every_number_follows_from_the_variables(least):
    W, theta = (least.variables[name].numpy() for name in ("W", "theta"))
    received = abs(channel(DATA, theta) @ W) ** 2
    signal = received.diagonal(axis1=1, axis2=2)
    sinr = signal / (received.sum(-1) - signal + 1e-12)
    assert least.statuses == [Status.SOLVED] * 2
    assert not least.maximised
    assert least.objective.numpy() == pytest.approx((abs(W) ** 2).sum((1, 2)), rel=1e-12)
    assert least.metrics["sinr"].numpy() == pytest.approx(sinr, rel=1e-12)
    assert least.slack["sinr"].numpy() == pytest.approx(sinr - 3, abs=1e-11)
    assert abs(theta) == pytest.approx(1)
    assert torch.equal(sm.score(least_power, DATA, least.variables).objective, least.objective)
    assert torch.equal(least[1].variables["W"][0], least.variables["W"][1])


WAYS = {
    "dBm": lambda watts, sinr: sm.minimise(sm.dbm(watts), sinr=sm.at_least(10 * sinr.log10(), 10 * math.log10(3))),
    "offset": lambda watts, sinr: sm.minimize(watts + 1e6, sinr=sm.at_most(3e9, 1e9 * sinr)),
    "tiny and negative": lambda watts, sinr: sm.maximize(-1e-20 * watts, sinr=sm.at_least(sinr - 3, 0)),
    "equality": lambda watts, sinr: sm.minimise(watts, low=sm.at_least(sinr, 3), high=sm.at_most(sinr, 3)),
    "maximum": lambda watts, sinr: sm.minimise(watts, value=sm.at_most(sm.maximum([1 / sinr[0], 1 / sinr[1]]), 1 / 3)),
}


@pytest.mark.parametrize("way", WAYS)
def test_units_and_a_budget_that_does_not_bind_change_nothing(least, way):
    def model(d, variable):
        theta, W = variable("theta", sm.Phases(2)), 1e-8 * variable("W", sm.Ball(3, 2, power=1e20))
        return WAYS[way](sm.power(W), sm.sinr(d.hd + (d.hr * theta) @ d.G, W, d.noise)).reporting(watts=sm.power(W))

    result = solve(model, DATA)
    assert result.feasible.all()
    assert torch.allclose(result.metrics["watts"], least.objective, rtol=1e-3)


def test_each_draw_has_its_own_budget_and_status(least):
    result = solve(least_power, DATA | {"power": least.objective * torch.tensor([1.01, 0.9])})
    assert result.statuses == [Status.SOLVED, Status.INFEASIBLE]
    assert result.feasible.tolist() == [True, False]
    assert result.slack["sinr"][1].min() < 0


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setitem(search.EFFORTS, "low", search.Effort((search.Stage(2, 1, 2),), 1, None))
    assert solve(sum_rate, downlink(M=30, power=1e4)).statuses == [Status.ITERATION_LIMIT] * 2


def test_a_draw_with_many_local_optima_gains_from_further_races(monkeypatch):
    def rugged(d, variable):
        x = torch.stack([variable(f"x{index}", sm.Phases()).angle() for index in range(6)])
        return sm.maximise((torch.cos(7 * x) + 0.3 * x.cos()).sum())

    once = solve(rugged, {})
    monkeypatch.setitem(search.EFFORTS, "low", replace(search.EFFORTS["low"], restarts=3))
    assert once.objective + 0.1 < solve(rugged, {}).objective <= 6 * 1.3 + 1e-9


def test_a_draw_whose_objective_is_undefined_spoils_no_other():
    def model(d, variable):
        return sm.maximise(sm.power(d.h @ variable("w", sm.Ball(2, power=d.power))).log())

    result = solve(model, {"h": np.ones((2, 2), complex), "power": [0.0, 1.0]})
    assert result.feasible.tolist() == [False, True]
    assert result.objective[1] == pytest.approx(math.log(2))


def test_a_draws_result_does_not_depend_on_its_batch():
    data = downlink(3)
    last = {name: value[2:] if np.ndim(value) else value for name, value in data.items()}
    whole, apart = (solve(max_min, data, fixed={"theta": "random"}, batch_size=size) for size in (None, 2))
    alone = solve(max_min, last, fixed={"theta": "random"})
    assert torch.allclose(whole.objective, apart.objective, rtol=1e-6)
    assert torch.allclose(whole.objective[2], alone.objective, rtol=1e-6)
    reseeded = sm.score(max_min, data, whole, fixed={"theta": "random"}, seed=1)
    phases = torch.cat([whole.variables["theta"], reseeded.variables["theta"]])
    assert len(phases[:, 0].angle().unique()) == 6


def test_a_fixed_value_need_not_lie_in_its_set(least):
    data = downlink(K=1)
    result = solve(sum_rate, data, fixed={"theta": 0})
    assert result.feasible.all()
    assert result.objective.numpy() == pytest.approx(np.log2(1 + (abs(data["hd"]) ** 2).sum((1, 2)) / 1e-12))
    assert not sm.score(sum_rate, data, result).feasible.any()
    assert torch.equal(solve(least_power, DATA, fixed=least.variables).objective, least.objective)


def test_a_start_is_never_made_worse_and_may_be_infeasible(least, monkeypatch):
    outside = solve(least_power, DATA, start={"W": np.zeros((3, 2)), "theta": np.full((2, 2), 5.0)})
    assert torch.allclose(outside.objective, least.objective, rtol=1e-4)
    monkeypatch.setitem(search.EFFORTS, "low", search.Effort((search.Stage(1, 1, 2), search.Stage(1, 1, 2)), 0, None))
    assert (solve(least_power, DATA, start=least).objective <= least.objective * (1 + 1e-9)).all()


@pytest.mark.parametrize(
    ("name", "factor", "feasible"),
    [
        ("W", 1 - 1e-8, True),
        ("W", 1 - 1e-4, False),
        ("W", 100, False),
        ("theta", 1.0001, False),
        ("W", math.nan, False),
    ],
)
def test_score_checks_sets_and_constraints(least, name, factor, feasible):
    changed = least.variables[name].clone()
    changed[1] *= factor
    assert sm.score(least_power, DATA, least.variables | {name: changed}).feasible.tolist() == [True, feasible]


def test_data_arrive_as_the_contract_says():
    def model(d, variable):
        assert (type(d.streams), d.mode, d["flag"], d.noise.shape) == (int, "joint", True, ())
        assert (d.h.dtype, d.index.dtype, d.grid.dtype, d.grid.shape) == (torch.cdouble, torch.long, torch.double, (3,))
        assert getattr(d, "absent", None) is None
        d.h *= 2
        steering = torch.exp(1j * torch.arange(2) * d.noise)
        return sm.maximise(sm.power((d.h[d.index] * steering) @ variable("w", sm.Sphere(d.streams, power=1))))

    h = torch.ones(1, 2, dtype=torch.cdouble)
    data = {"h": h, "index": np.array([[1, 0]]), "streams": np.array(2), "noise": np.float32(0.5), "mode": "joint"}
    result = solve(model, data | {"flag": np.True_}, constants={"grid": np.ones(3, np.float32)})
    assert result.objective == pytest.approx(8)
    assert (h == 1).all()


def test_channels_are_data_in_watts():
    def model(d, variable):
        theta, W = variable("theta", sm.OnSurface("es", 4)), variable("W", sm.Ball(2, 2, power=d.power))
        h = d.direct.conj() + (d.g.conj() * theta[d.side]) @ d.F
        return sm.maximise(sm.rate(sm.sinr(h, W, d.noise)).sum())

    channels = SMALL.replace(users_per_cluster=1, min_rate=0).draw(2)
    built_in = starnet.solve(channels, effort="low")
    scored = sm.score(model, channels, {"W": built_in.w.mT, "theta": built_in.theta})
    assert scored.feasible.all()
    assert torch.allclose(scored.objective, built_in.sum_rate)


def test_a_model_needs_no_arrays_and_a_variable_no_axes():
    result = solve(
        lambda d, variable: sm.minimise((variable("x", sm.Box(low=-math.inf, high=9)) - d.a) ** 2), {"a": -4}
    )
    assert result.statuses == [Status.SOLVED]
    assert result.variables["x"].tolist() == pytest.approx([-4])


@pytest.mark.parametrize(
    "mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu"), lambda: torch.device("meta")]
)
def test_the_callers_modes_change_nothing(least, mode):
    with mode():
        data = {name: torch.as_tensor(np.array(value), device="cpu") for name, value in DATA.items()}
        result = solve(least_power, data)
        assert sm.score(least_power, data, result).feasible.all()
    assert torch.allclose(result.objective, least.objective, rtol=1e-9)


@pytest.mark.parametrize("nth", [0, 2, 4, 9])
def test_ctrl_c_in_a_model_leaves_no_mode_behind(nth):
    calls = itertools.count()

    def model(d, variable):
        if next(calls) == nth:
            raise KeyboardInterrupt
        return max_min(d, variable)

    with pytest.raises(KeyboardInterrupt):
        solve(model, DATA)
    assert sm.minimum(torch.tensor([2.0, 1.0])) == 1
    assert torch._C._len_torch_dispatch_stack() == 0


def test_a_bar_is_shown_and_a_full_memory_halves_the_chunk(monkeypatch, capsys):
    def cramped(instance, *rest):
        if len(instance) > 1:
            raise torch.OutOfMemoryError
        return search.search(instance, *rest)

    monkeypatch.setattr(api, "search", cramped)
    assert solve(sum_rate, DATA, progress=True).feasible.tolist() == [True, True]
    assert "sum_rate" in capsys.readouterr().err
    monkeypatch.setattr(api, "available_bytes", lambda device: 1000)
    with pytest.raises(starnet.InputError, match="GiB is free"):
        solve(sum_rate, DATA)


@pytest.mark.parametrize("model", [least_power, max_min])
def test_the_optimums_gradient_matches_finite_differences(model):
    base = {name: torch.as_tensor(np.array(value)) for name, value in downlink(1, M=2, power=10.0).items()}
    generator = torch.Generator().manual_seed(0)
    # One direction through all the data at once: the channels, the budget, the noise and the targets.
    moves = {name: x * torch.randn(x.shape, dtype=x.dtype, generator=generator) for name, x in base.items()}

    steps = torch.tensor([-0.005, 0, 0.005], dtype=torch.double, requires_grad=True)
    data = {name: base[name] + steps.view(-1, *[1] * max(x.ndim - 1, 0)) * moves[name] for name, x in base.items()}
    below, here, above = sm.solve(model, data, differentiable=True).objective
    here.backward()
    assert steps.grad.tolist() == pytest.approx([0, (above - below).item() / 0.01, 0], rel=1e-3)


def test_an_infeasible_draw_has_no_gradient_and_says_so(monkeypatch):
    monkeypatch.setitem(search.EFFORTS, "low", replace(search.EFFORTS["low"], rounds=2))
    target = torch.tensor([3.0, 1e9], requires_grad=True)
    with pytest.warns(starnet.GradientWarning, match=r"draws \[1\]"):
        solve(
            least_power, DATA | {"min_sinr": target}, fixed={"theta": 1}, differentiable=True
        ).objective.sum().backward()
    assert target.grad[0] > 0
    assert target.grad[1] == 0


def test_score_passes_gradients_to_the_variables(least):
    W = least.variables["W"].clone().requires_grad_()
    sm.score(least_power, DATA, least.variables | {"W": W}).objective.sum().backward()
    assert torch.allclose(W.grad, 2 * W)
    assert not solve(least_power, DATA, fixed=least.variables | {"W": W}).objective.requires_grad
