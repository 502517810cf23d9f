"""Each objective against an answer that shares no code with the solver."""

import itertools
import pickle
from dataclasses import replace

import cvxpy
import numpy as np
import pytest
import torch

from starnet import InputError, Objective, Scenario, load_solution, save_solution, score, solve, verify
from tests.support import ONE_CLUSTER, SMALL, assert_achieved, assert_rates_achieved

NOISE = 1e-12
ALONE = ONE_CLUSTER.replace(users_per_cluster=1, antennas=1, elements=6, min_rate=2)
REACHABLE = SMALL.replace(direct_link=True, direct_blockage_db=15, p_max_dbm=40)
OBJECTIVES = ["sum-rate", "min-power", "max-min", "energy-efficiency"]
SURFACES = ["es", "ms", "ts", "coupled", "reflect", "split", "none", "random", "active", "active-reflect", "practical"]


def best_gain(channels):
    """Of one user and one antenna, for each watt."""
    return (channels.g[:, 0] * channels.F[..., 0]).abs().sum(1).square().numpy() / NOISE


def test_least_power_under_sdma_is_the_cone_programs_optimum():
    scenario = Scenario(elements=8, users_per_cluster=1, min_rate=[1, 2, 0.5], direct_link=True, p_max_dbm=50)
    channels = scenario.draw(3)
    solution = solve(channels, surface="random", access="sdma", objective="min-power")
    for draw in range(3):
        theta = solution.theta[draw, channels.side[draw]]
        h = ((channels.g[draw].conj() * theta) @ channels.F[draw] + channels.direct[draw].conj()).numpy() / NOISE**0.5
        w, targets = cvxpy.Variable((4, 3), complex=True), 2 ** channels.min_rate[draw].numpy() - 1
        cones = [
            cvxpy.norm(cvxpy.hstack([h[k] @ w, np.ones(1)])) <= (1 + 1 / targets[k]) ** 0.5 * cvxpy.real(h[k] @ w[:, k])
            for k in range(3)
        ]
        least = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(w)), cones).solve(solver="CLARABEL")
        assert -1e-5 < solution.objective[draw].item() - (10 * np.log10(least) + 30) < 0.01


def test_one_user_reaches_the_closed_forms():
    channels = ALONE.draw(4)
    gain, found = best_gain(channels), {name: solve(channels, objective=name).objective for name in OBJECTIVES}
    assert np.allclose(found["min-power"], 10 * np.log10(3 / gain) + 30, atol=1e-3)
    assert np.allclose(found["max-min"], np.log2(1 + gain * 10**0.5), rtol=1e-4)
    watts = np.geomspace(3 / gain, 10**0.5, 20_000)
    assert np.allclose(found["energy-efficiency"], (np.log2(1 + gain * watts) / (2 * watts + 1.06)).max(0), rtol=2e-3)


def test_energy_efficiency_follows_its_constants():
    channels = ALONE.replace(min_rate=0).draw(2)
    constants = {"amplifier_efficiency": 0.25, "static_power_watts": 0.1, "element_power_watts": 0.002}
    watts = np.geomspace(1e-4, 10**0.5, 20_000)[:, None]
    best = (np.log2(1 + best_gain(channels) * watts) / (4 * watts + 0.112)).max(0)
    assert np.allclose(solve(channels, objective="energy-efficiency", **constants).objective, best, rtol=1e-4)


@pytest.mark.parametrize(("limit_dbm", "noise_dbm"), [(10, -90), (-20, -60)])
def test_one_user_reaches_an_active_surfaces_closed_form(limit_dbm, noise_dbm):
    """With the budget spent, the SNR is a Rayleigh quotient in θ with a diagonal denominator."""
    channels = ALONE.draw(3)
    limit, added = 10 ** (limit_dbm / 10 - 3), 10 ** (noise_dbm / 10 - 3)
    arriving, leaving = 10**0.5 * channels.F[..., 0].abs().square(), channels.g[:, 0].abs().square()
    snr = (arriving * leaving / (added * leaving + NOISE * (arriving + added) / limit)).sum(1)
    for surface in ("active", "active-reflect"):
        solution = solve(channels, surface=surface, surface_power_dbm=limit_dbm, surface_noise_dbm=noise_dbm)
        assert torch.allclose(solution.sum_rate, torch.log2(1 + snr), rtol=1e-4)


def test_one_user_reaches_the_practical_surfaces_best_phases():
    channels = ALONE.replace(min_rate=0).draw(3)
    phases = np.linspace(-np.pi, np.pi, 720, endpoint=False)
    allowed = (0.3 + 0.7 * ((np.sin(phases - 1) + 1) / 2) ** 2) * np.exp(1j * phases)
    paths = (channels.g[:, 0].conj() * channels.F[..., 0]).numpy()
    # Given the phase of the sum, each element chooses alone.
    reach = (paths[..., None, None] * allowed * np.exp(-1j * phases)[:, None]).real.max(-1).sum(1).max(-1)
    solution = solve(channels, surface="practical", min_amplitude=0.3, phase_offset=1, steepness=2)
    assert np.allclose(solution.sum_rate, np.log2(1 + reach**2 * 10**0.5 / NOISE), rtol=1e-3)


def test_max_min_and_least_power_are_inverses():
    channels = replace(Scenario(elements=6, users_per_cluster=2).draw(6), min_rate=0)
    fairest = solve(channels, objective="max-min")
    asked = replace(channels, min_rate=fairest.objective[:, None].expand(-1, 6), p_max_dbm=45)
    assert (solve(asked, objective="min-power").objective - 35).abs().median() < 0.03


def test_a_users_sum_of_rates_nears_the_built_in():
    channels = Scenario().draw(4)
    own = solve(channels, objective=lambda rates, watts: rates.sum(-1))
    assert_achieved(channels, own)
    assert own.sum_rate.mean() > 0.98 * solve(channels).sum_rate.mean()


@pytest.mark.parametrize("unit", [1, 1e6])
def test_proportional_fairness_matches_a_grid(unit):
    channels = ONE_CLUSTER.replace(elements=1, antennas=1, sides=[0, 1], p_max_dbm=55).draw(3)
    solution = solve(channels, objective=lambda rates, watts: unit * rates.log().sum(-1), effort="low")
    split, share = np.meshgrid(*[np.linspace(0, 1, 600)[1:-1]] * 2)
    for draw, gains in enumerate((channels.g[..., 0] * channels.F[..., 0]).abs().square().numpy() * 10**2.5 / NOISE):
        weak, strong = np.sort([gains[0] * split, gains[1] * (1 - split)], 0)
        rates = np.log2([(1 + weak) / (1 + weak * share), 1 + strong * share])
        best = np.log(rates).sum(0)[rates.min(0) >= 0.1].max()
        assert solution.objective[draw].item() / unit == pytest.approx(best, abs=5e-3)


def test_a_class_may_minimise():
    class Watts(Objective):
        name, label, unit, maximise = "test-watts", "Power", "W", False

        def value(self, problem, rates, watts):
            return watts

    channels = ALONE.draw(2)
    assert np.allclose(
        solve(channels, objective="test-watts", effort="low").objective, 3 / best_gain(channels), rtol=0.02
    )


@pytest.mark.parametrize(("surface", "access"), list(itertools.product(SURFACES, ["noma", "sdma"])))
def test_every_objective_works_with_every_surface_and_wins_at_its_own(surface, access):
    channels, model = REACHABLE.draw(2), {"surface": surface, "access": access}
    solutions = {name: solve(channels, objective=name, effort="low", **model) for name in OBJECTIVES}
    for name, solution in solutions.items():
        assert_rates_achieved(channels, solution)
        assert verify(channels, solution).faults == []
        rival = solutions["max-min" if name == "sum-rate" else "sum-rate"]
        theirs = score(channels, rival.w, rival.theta, time_share=rival.time_share, objective=name, **model)
        assert (solution.objective - theirs.objective).mean() * (-1 if name == "min-power" else 1) > 0


@pytest.mark.parametrize("surface", ["active", "active-reflect", "practical", "random"])
def test_phase_bits_work_with_every_surface(surface):
    channels = REACHABLE.draw(2)
    solution = solve(channels, surface=surface, bits=2, effort="low", objective="max-min")
    assert_rates_achieved(channels, solution)
    assert verify(channels, solution).faults == []
    assert (solution.theta.abs() * (2 * solution.theta.angle()).sin()).abs().max() < 1e-8


def test_an_infeasible_draw_never_improves_a_mean(tmp_path):
    channels = replace(SMALL.draw(2), min_rate=[[0.1] * 4, [20] * 4])
    for name, forfeit in (("min-power", 35), ("max-min", 0), ("energy-efficiency", 0)):
        solution = solve(channels, objective=name, effort="low")
        assert solution.feasible.tolist() == [True, False]
        assert solution.objective[1].item() == pytest.approx(forfeit)
    save_solution(solution, tmp_path / "s.mat")
    stored = load_solution(tmp_path / "s.mat")
    assert "bit/J/Hz" in str(verify(channels, stored))
    assert "stated objective" in verify(channels, replace(stored, objective=2 * stored.objective)).faults[0]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"cascaded": True}, {"surface": "active"}, "F and g apart"),
        ({"min_rate": 0}, {"objective": "min-power"}, "minimum rate above 0"),
        ({}, {"objective": "max-min", "method": "paper"}, "built for the sum rate"),
        ({}, {"objective": "max-min", "access": "tdma"}, "only the sum rate"),
        ({}, {"surface": "active", "method": "learned"}, "'fast' can"),
        ({}, {"surface_power_dbm": 0}, "belongs to the surface 'active'"),
        ({}, {"objective": "minpower"}, "did you mean 'min-power'"),
        ({}, {"objective": lambda rates, watts: rates}, "one value for each row"),
        ({}, {"objective": lambda rates, watts: rates.detach().sum(-1)}, "differentiable"),
        ({}, {"objective": lambda rates, watts: rates @ torch.ones(4)}, "float64"),
    ],
)
def test_what_cannot_work_is_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        solve(replace(SMALL.draw(1), **changes), **options)


def test_an_active_surface_is_never_worse_than_one_switched_off():
    channels = REACHABLE.replace(direct_blockage_db=0).draw(3)
    noisy = {"surface": "active", "surface_noise_dbm": 20, "surface_power_dbm": 30}
    solution = solve(channels, effort="low", **noisy)
    assert verify(channels, solution).faults == []
    assert solution.sum_rate.mean() > 0.99 * solve(channels, effort="low", surface="none").sum_rate.mean()


@pytest.mark.parametrize("p_max_dbm", [35, -23])
def test_an_active_surface_needs_no_more_power_than_a_strong_direct_link_alone(p_max_dbm):
    links = {"direct_link": True, "direct_blockage_db": 0, "incoming_exponent": 3.5, "direct_exponent": 2.5}
    channels = Scenario(p_max_dbm=p_max_dbm, **links).draw(3, seed=3)
    active, alone = (solve(channels, surface=name, objective="min-power", effort="low") for name in ("active", "none"))
    assert active.feasible.all()
    assert (active.objective < alone.objective).all()


def test_a_users_objective_is_not_spoilt_by_a_budget_that_it_does_not_need():
    channels = SMALL.replace(p_max_dbm=70).draw(3)
    own = solve(channels, objective=lambda rates, watts: rates.sum(-1) / (2 * watts + 1.04), effort="low")
    built_in = solve(replace(channels, p_max_dbm=35), objective="energy-efficiency")
    assert (own.objective > 0.95 * built_in.objective).all()


def test_an_objective_that_is_undefined_at_the_minimum_rates_is_warned_of(caplog):
    solve(SMALL.replace(min_rate=0.2).draw(1), objective=lambda rates, _: (rates - 0.15).log().sum(-1), effort="low")
    assert "not finite" not in caplog.text
    solve(SMALL.replace(min_rate=0.1).draw(1), objective=lambda rates, _: (rates - 0.15).log().sum(-1), effort="low")
    assert "not finite in 1 feasible" in caplog.text


def test_an_objective_of_the_watts_alone_is_least_power_and_its_solution_pickles():
    channels = ALONE.draw(2)
    solution = pickle.loads(pickle.dumps(solve(channels, objective=lambda rates, watts: -watts, effort="low")))
    assert np.allclose(-solution.objective, 3 / best_gain(channels), rtol=0.02)


@pytest.mark.parametrize("offset", [0, -1e-3])
def test_a_product_of_rates_is_as_good_as_the_sum_of_their_logarithms(offset):
    def product(rates, watts):
        return rates.prod(-1) + offset

    channels = Scenario().draw(1, seed=9)
    fair = solve(channels, objective=lambda rates, watts: rates.log().sum(-1), effort="low")
    assert solve(channels, objective=product, effort="low").objective > 0.7 * fair.objective.exp()
    assert score(channels, fair.w, fair.theta, objective=product).objective > 0.98 * fair.objective.exp()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_little_effort_never_spoils_a_good_start(objective):
    channels, sign = Scenario().draw(2, seed=9), -1 if objective == "min-power" else 1
    start = solve(channels, objective=objective)
    again = solve(channels, objective=objective, start=start, effort="low")
    assert (sign * (again.objective - start.objective) > -1e-5).all()
