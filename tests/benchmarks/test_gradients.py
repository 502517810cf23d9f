"""The suite `gradients`, on a few of its hardest draws."""

import pytest
import torch

from starnet import Scenario, Unrolled
from starnet.benchmarks.bench import Bench
from starnet.benchmarks.gradients import SHAPES, Derivatives, Line, central_difference, compare, envelope_errors
from tests.support import SMALL

BENCH = Bench(torch.device("cpu"), 1, False)


@pytest.mark.parametrize("p_max_dbm", [35, 20], ids=["slack", "binding"])
@pytest.mark.parametrize("key", ["F", "g", "p_max_dbm", "min_rate"])
def test_derivatives_match_solving_again(p_max_dbm, key):
    assert (envelope_errors(BENCH, Scenario(p_max_dbm=p_max_dbm).draw(20), key) < 0.03).double().mean() >= 0.9


@pytest.mark.parametrize(
    "options",
    [
        *({"objective": name} for name in ("min-power", "max-min", "energy-efficiency")),
        {"surface": "ts"},
        # At the default limit the optimum is too flat for differences of it to be stable.
        {"surface": "active", "surface_power_dbm": -15, "surface_noise_dbm": -45},
        {"access": "sdma"},
    ],
    ids=str,
)
def test_derivatives_match_for_the_other_problems(options):
    assert envelope_errors(BENCH, SMALL.replace(direct_link=True).draw(8), "g", **options).median() < 0.03


def hard_line(shape, seed, draws):
    return Line.random(Scenario(**SHAPES[shape]).draw(32, seed), seed)[torch.tensor(draws)]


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
    found = Derivatives.of(Unrolled(), Line(problem, start, line.problem_change, line.start_change))
    assert not found.reported.any()
    assert torch.allclose(found.value, central_difference(Unrolled(), line[0], 1e-5), rtol=1e-2)


def test_the_comparison_catches_a_wrong_gradient():
    def blind_to_the_start(problem, start):
        return Unrolled(0)(problem, start.map(torch.Tensor.detach))

    assert compare(blind_to_the_start, Line.random(SMALL.draw(3), 0))["off by over 1%"] == 3
