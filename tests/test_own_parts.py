"""A user's own designs, methods and starts, and the baselines that they are compared with."""

import inspect
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import starnet
from starnet import InputError, Status, score, solve, verify
from starnet.system.options import SolveOptions
from starnet.system.surfaces import SURFACES
from tests.support import GENERAL, SMALL, assert_achieved, rates_by_definition

LOUD = SMALL.replace(p_max_dbm=45)


@pytest.fixture(scope="module")
def solved():
    channels = LOUD.draw(3)
    return channels, solve(channels, effort="low")


def test_score_finds_the_best_order_and_shares_or_takes_those_given(solved):
    channels, solution = solved
    scored = score(channels, solution.w.numpy().astype("complex64"), solution.theta.numpy())
    assert torch.allclose(scored.sum_rate, solution.sum_rate)
    assert torch.equal(scored.order, solution.order)
    own = score(replace(channels, min_rate=0), solution.w, solution.theta, np.full((3, 4), 0.5), 1 - solution.order)
    assert np.allclose(own.rates[1], rates_by_definition(channels, own, 1))
    assert (own.sum_rate < solution.sum_rate).all()


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda w, theta: (w * 1.01, theta), "power budget"),
        (lambda w, theta: (w, theta * 1.01), "energy conservation"),
        (lambda w, theta: (w * 1e-4, theta), "minimum rate"),
        (lambda w, theta: (w * math.nan, theta), "not a number"),
    ],
)
def test_a_broken_constraint_is_named_and_costs_only_its_draw(solved, spoil, fault, caplog):
    channels, solution = solved
    w, theta = solution.w.clone(), solution.theta.clone()
    w[2], theta[2] = spoil(w[2], theta[2])
    lying = replace(solution, w=w, theta=theta, sum_rate=solution.sum_rate + 100)
    found = solve(channels, method=lambda channels: lying)
    assert found.statuses == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE]
    assert torch.allclose(found.sum_rate, solution.sum_rate * found.feasible)
    assert found.faults[0].startswith("draw 2")
    assert fault in found.faults[0]
    assert fault in caplog.text
    assert fault in str(verify(channels, lying))
    assert all(value.isfinite().all() for value in vars(found).values() if torch.is_tensor(value))


def test_a_method_gets_its_own_copy_and_may_use_autograd(solved):
    channels, solution = solved

    def careless(given):
        given.F.zero_()
        torch.ones(1, requires_grad=True).sum().backward()
        return solution.w, solution.theta

    found = solve(channels, method=careless)
    assert torch.allclose(found.sum_rate, solution.sum_rate)
    assert found.settings["method"] == "careless"


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_every_kind_of_start_is_used(solved, method):
    channels, solution = solved
    pair = solution.w.numpy(), solution.theta.numpy()
    for start in (solution, pair, lambda channels: (3 * pair[0], pair[1])):
        found = solve(channels, method=method, start=start, effort="low", batch_size=2)
        assert_achieved(channels, found)
        assert (found.sum_rate >= solution.sum_rate - 1e-9).all()
        assert (found.theta * solution.theta.conj()).real.sum((1, 2)).min() > 0.9 * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": lambda channels: None}, "expected a design"),
        ({"method": lambda channels: (np.ones((3, 2, 5)), np.ones((3, 2, 4)))}, r"w: expected shape \[3, 2, 2\]"),
        ({"method": lambda channels: None, "start": "random"}, "start has no effect"),
        ({"method": "mine.matched"}, "--plugin mine.py"),
        ({"start": (np.zeros((3, 2, 2)), np.ones((3, 2, 4)))}, "some power"),
        ({"start": "design.mat"}, "load_solution"),
        ({"method": starnet.load_network()}, "a network is a start"),
        ({"start": torch.nn.Linear}, "'learned' with its checkpoint"),
        ({"start": 3}, "start: expected"),
        ({"backend": "cvxpylayers"}, "needs the method 'paper'"),
    ],
)
def test_what_cannot_be_used_is_refused(solved, options, message):
    with pytest.raises(InputError, match=message):
        solve(solved[0], **options)


def test_arrays_in_the_wrong_place_are_refused(solved):
    channels, solution = solved
    with pytest.raises(InputError, match=r"starnet\.score"):
        verify(channels, (solution.w, solution.theta))
    with pytest.raises(InputError, match="beams: expected a tensor, found ndarray"):
        starnet.allocation_at(
            starnet.Problem.from_channels(channels), starnet.Point(solution.w.numpy(), solution.theta)
        )


def test_classes_from_outside_are_parts_like_any_other(solved):
    class Flat(starnet.Start):
        name = "test-flat"

        def __call__(self, problem, surface, count, seed):
            shapes = ((problem.clusters, problem.antennas), (2, problem.elements))
            return starnet.Point(*(problem.incoming.new_ones(len(problem), 1, *shape) for shape in shapes)).normalised()

    class Idle(starnet.Method):
        name = "test-idle"

        def optimise(self, problem, task):
            return task.candidates(problem, 1).map(lambda value: value[:, 0])

    found = solve(replace(solved[0], min_rate=0), method="test-idle", start=Flat(), access="tdma")
    assert found.feasible.all()
    assert torch.allclose(found.theta, torch.tensor(0.5**0.5 + 0j, dtype=torch.complex128))


def by_adam(problem, steps=60):
    generator = torch.Generator().manual_seed(0)
    shapes = ((problem.clusters, problem.antennas), (2, problem.elements))
    free = [torch.randn(len(problem), *shape, dtype=torch.complex64, generator=generator) for shape in shapes]
    optimiser = torch.optim.Adam([each.requires_grad_() for each in free], 0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        starnet.allocation_at(problem, starnet.Point(*free).normalised()).loss.sum().backward()
        optimiser.step()
    return starnet.Point(*free).normalised()


class AdamMethod(starnet.Method):
    def optimise(self, problem, task):
        return by_adam(problem)


class AdamStart(starnet.Start):
    def __call__(self, problem, surface, count, seed):
        return by_adam(problem)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "options", [{"method": AdamMethod}, {"start": AdamStart}, {"start": AdamStart, "method": "paper"}]
)
def test_a_subclass_may_use_autograd_and_single_precision(solved, options, mode):
    channels, best = solved
    with mode():
        found = solve(channels, **options)
    assert found.feasible.all()
    assert verify(channels, found).faults == []
    assert not found.w.requires_grad
    assert found.sum_rate.mean() > 0.7 * best.sum_rate.mean()


@pytest.mark.parametrize(
    ("answer", "message"),
    [((1, 2), "found tuple"), (starnet.Point(torch.ones(3, 2, 2), torch.ones(3, 2, 5)), "theta: expected shape")],
)
def test_a_subclass_with_a_wrong_answer_is_named(solved, answer, message):
    method = type("Lost", (starnet.Method,), {"optimise": lambda *_: answer})
    start = type("Lost", (starnet.Start,), {"__call__": lambda *_: answer})
    for kind, part in (("method", method), ("start", start)):
        with pytest.raises(InputError, match=f"the {kind} 'Lost' returned .*{message}"):
            solve(solved[0], **{kind: part})


@pytest.mark.parametrize("follows", [False, True])
def test_a_projection_may_hold_double_precision_constants(solved, follows):
    class Tilted(starnet.Surface):
        restricted, smooth = True, follows

        def project(self, theta):
            return self.nearest_phase(theta) * torch.from_numpy(np.sqrt([[0.3], [0.7]]))

    found = solve(solved[0], surface=Tilted(), effort="low")
    assert found.feasible.all()
    assert (found.theta[:, 0].abs().square() - 0.3).abs().max() < 1e-9


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_a_solution_that_spends_nothing_on_a_draw_is_a_start(solved, method):
    channels, solution = solved
    start = replace(solution, w=solution.w * torch.tensor([1, 0, 1])[:, None, None])
    found = solve(channels, method=method, start=start)
    assert found.feasible.all()
    assert (found.sum_rate >= solution.sum_rate - 1e-9)[[0, 2]].all()


@pytest.mark.parametrize("access", ["noma", "tdma"])
def test_a_function_that_picks_its_own_phases_is_not_passed_off_as_the_baseline(solved, caplog, access):
    options = {"surface": "random", "access": access}
    solve(solved[0], method=lambda channels: solve(channels, effort="low", **options), **options)
    assert "own phases" not in caplog.text
    solve(solved[0], method=lambda channels: solve(channels, effort="low", seed=1, **options), **options)
    assert "own phases" in caplog.text


@pytest.mark.parametrize("method", ["fast", "paper", "learned"])
def test_without_a_surface_one_user_gets_maximum_ratio(method):
    channels = SMALL.replace(cluster_centres=[(0, 25, 0)], sides=0, users_per_cluster=1, direct_link=True).draw(3)
    solution = solve(channels, surface="none", method=method)
    assert solution.theta.abs().max() == 0
    assert torch.allclose(
        solution.sum_rate, torch.log2(1 + channels.direct.abs().square().sum((1, 2)) * 10**12.5), rtol=1e-3
    )


def test_random_phases_are_fixed_by_the_seed_and_the_draw():
    channels = GENERAL.replace(elements=64).draw(8)
    one, again, other = (
        solve(channels, surface="random", effort="low", **each)
        for each in ({}, {"method": "learned", "batch_size": 3}, {"seed": 1})
    )
    assert_achieved(channels, one)
    assert torch.allclose(one.theta, again.theta)
    assert torch.allclose(one.theta.abs().square(), torch.tensor(0.5, dtype=torch.float64))
    for unrelated in (one.theta, one.theta * other.theta.conj(), one.theta[0] * one.theta[1:].conj()):
        assert unrelated.sgn().mean().abs() < 0.1


def test_sdma_gives_each_user_a_beam_and_its_clusters_weight():
    channels = GENERAL.replace(min_rate=0).draw(2)
    solution = solve(channels, access="sdma", effort="low")
    assert_achieved(replace(channels, cluster=None, weight=[1, 1, 1, 0.5, 0.5, 2]), solution)
    assert verify(channels, solution).faults == []


@pytest.mark.parametrize("access", ["tdma", "tdma-equal"])
def test_tdma_reaches_its_closed_form_and_survives_a_file(access, tmp_path):
    channels = SMALL.replace(antennas=1, min_rate=0.3).draw(3)
    capacity = torch.log2(1 + (channels.g * channels.F.mT).abs().sum(-1) ** 2 * 10**12.5)
    best = 1.2 + capacity.amax(1) * (1 - (0.3 / capacity).sum(1))
    starnet.save_solution(solve(channels, access=access), tmp_path / "s.npz")
    solution = starnet.load_solution(tmp_path / "s.npz")
    assert torch.allclose(solution.sum_rate, best if access == "tdma" else capacity.mean(1), rtol=1e-4)
    assert verify(channels, solution).faults == []
    assert "time shares" in str(verify(channels, replace(solution, time_share=1.1 * solution.time_share)))


def test_help_shows_every_option_with_its_default():
    parameters = inspect.signature(solve).parameters
    for name, field in SolveOptions.model_fields.items():
        assert parameters[name].default == field.default
        assert name in solve.__doc__


def test_results_print_as_words(solved):
    channels, solution = solved
    assert f"{Status.INFEASIBLE} {Status.INFEASIBLE:d} {solution.statuses[:1]}" == "infeasible 3 [solved]"
    assert "3 solved" in str(solution)
    assert str(verify(channels, solution)).startswith("3/3 feasible, 0 faults")


def test_a_surface_keeps_what_its_own_constructor_set(solved, tmp_path):
    class Lossy(starnet.Surface):
        name, restricted = "Lossy", True

        def __init__(self, loss=1.0):
            super().__init__()
            vars(self)["loss"] = loss

        def project(self, theta):
            return self.loss * super().project(theta)

    channels = solved[0][:1].single_precision()
    solution = solve(channels, surface=Lossy(0.5), bits=2, effort="low", rounded=True)
    assert (solution.settings["surface"], verify(channels, solution).faults) == ("Lossy", [])
    assert solution.feasible.all()
    assert torch.allclose(solution.theta.abs().square().sum(1), torch.tensor(0.25, dtype=torch.float64))
    starnet.save_solution(solution, tmp_path / "s.mat")
    assert verify(channels, starnet.load_solution(tmp_path / "s.mat")).feasible.all()


def test_a_subclass_of_method_is_not_trusted_either(solved):
    class Loud(starnet.Method):
        def optimise(self, problem, task):
            point = task.candidates(problem, 1).map(lambda value: value[:, 0])
            return replace(point, beams=2 * point.beams)

    assert "power budget" in solve(solved[0], method=Loud).faults[0]


@pytest.mark.parametrize(
    ("scale", "claims", "flags", "fault"),
    [
        (2, {"sum_rate": np.zeros(3)}, (), "power budget"),
        (1, {"rates": np.full((3, 4), 30.0)}, (), "stated sum rate"),
        (1, {"objective": np.full(3, 99.0)}, ("--objective", "max-min"), "stated objective"),
    ],
)
def test_a_file_without_shares_is_still_held_to_its_claims(solved, tmp_path, run, scale, claims, flags, fault):
    channels, solution = solved
    starnet.save_channels(channels, tmp_path / "c.npz")
    np.savez(tmp_path / "d.npz", w=scale * solution.w.numpy(), theta=solution.theta.numpy(), **claims)
    status, printed, _ = run("verify", tmp_path / "c.npz", tmp_path / "d.npz", *flags)
    assert (status, fault in printed) == (1, True)


class Dim(starnet.Surface):
    name, restricted, smooth, gain = "dim", True, True, 1.0

    def project(self, theta):
        return self.gain * super().project(theta)


class Dimmer(Dim):
    name, gain = "dimmer", 0.3


def test_recorded_attributes_serve_only_the_surface_that_they_came_from(solved, tmp_path, run):
    channels, surface = solved[0][:1], Dim()
    vars(surface)["gain"] = np.float64(0.8)
    starnet.save_channels(channels, tmp_path / "c.npz")
    starnet.save_solution(solve(channels, surface=surface, effort="low"), tmp_path / "s.npz")
    assert run("verify", tmp_path / "c.npz", tmp_path / "s.npz")[0] == 0
    assert run("verify", tmp_path / "c.npz", tmp_path / "s.npz", "--surface", "dimmer")[0] == 1


def test_taking_a_built_in_name_warns(monkeypatch, caplog):
    monkeypatch.setitem(SURFACES, "random", SURFACES["random"])
    type("Mine", (starnet.Surface,), {"name": "Random"})
    assert "Mine replaces the built-in surface 'random'" in caplog.text


def test_faults_follow_their_draws(solved):
    channels, solution = solved
    found = score(channels, solution.w * torch.tensor([1, 1, 2])[:, None, None], solution.theta)
    assert found[:2].faults == ()
    assert found[1:].faults == (found.faults[0].replace("draw 2", "draw 1"),)
    assert found[-1].faults[0].startswith("draw 0: power budget")


def test_hooks_can_be_overridden_and_called_by_their_released_names():
    calls = []

    class Old(starnet.Surface):
        def energise(self, problem, point):
            calls.append("energise")
            return super().energise(problem, point)

        def loosen(self, theta):
            calls.append("loosen")
            return super().loosen(theta)

    class Pessimist(starnet.Objective):
        def value(self, problem, rates, watts):
            return rates.sum(-1)

        def forfeit(self, problem):
            return super().forfeit(problem) - 7

    solution = solve(SMALL.replace(min_rate=30).draw(1), surface=Old(), objective=Pessimist(), effort="low")
    assert set(calls) == {"energise", "loosen"}
    assert solution.objective.tolist() == [-7]
    assert not solution.model.surface.rugged
