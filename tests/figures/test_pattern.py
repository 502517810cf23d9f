"""Beam patterns, against the channels that the scenario itself draws."""

from dataclasses import replace

import numpy as np
import pytest

import starnet
from tests.support import SMALL

SIGHT = {"incoming_rician_db": "los", "outgoing_rician_db": "los", "cluster_radius": 0, "sides": "auto"}


def lone_user(place, **keys):
    """The scenario, its best design, and the unit vector from the surface to the user."""
    scenario = starnet.Scenario(cluster_centres=[place], users_per_cluster=1, base_station=(9, 0, 25), **SIGHT, **keys)
    hop = np.subtract(place, scenario.surface_position)
    return scenario, starnet.solve(scenario.draw(1), effort="low"), hop / np.linalg.norm(hop)


def marks(axes):
    return {int(line.get_label()[6:]) - 1: line.get_xydata()[0] for line in axes.lines if "_user" in line.get_label()}


@pytest.mark.parametrize(("place", "side"), [((-12, 20, 5), 0), ((20, 40, 0), 1)])
def test_the_lobe_points_at_a_user_in_line_of_sight(place, side):
    scenario, solution, direction = lone_user(place, elements=16)
    panels = solution.plot_pattern(scenario=scenario).axes
    (angles, dbm), other = panels[side].lines[0].get_data(), panels[1 - side].lines[0].get_ydata()
    expected = np.degrees(np.arcsin(direction[0]))
    assert angles[dbm.argmax()] == pytest.approx(expected, abs=0.3)
    # All 16 elements add in phase, each lit by 4 antennas over the first hop.
    peak = 35 - 30 - 22 * np.log10(np.linalg.norm([9, 30, 5])) + 10 * np.log10(4 * 16**2)
    assert marks(panels[side])[0] == pytest.approx([expected, peak], abs=0.02)
    assert dbm.max() == pytest.approx(peak, abs=0.02)
    assert other.max() < peak - 25
    assert not marks(panels[1 - side])


def test_a_planar_surfaces_lobe_points_at_the_user_in_both_angles():
    scenario, solution, (x, y, z) = lone_user((-12, 45, 8), elements=24, element_rows=4)
    axes = solution.plot_pattern(scenario=scenario).axes[1]
    dbm, expected = axes.collections[0].get_array(), np.degrees([np.arctan(x / y), np.arcsin(z)])
    row, column = np.unravel_index(dbm.argmax(), dbm.shape)
    assert axes.collections[0].get_coordinates()[row, column].data + 0.5 == pytest.approx(expected, abs=1)
    assert marks(axes)[0] == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"access": "sdma"}, {"access": "tdma"}, {"surface": "ts"}], ids=str)
def test_each_users_mark_is_the_power_that_it_receives_before_the_path_loss(options):
    scenario = SMALL.replace(outgoing_rician_db="los", min_rate=1)
    channels = scenario.draw(2, seed=3, first=5)
    solution = starnet.solve(channels, effort="low", **options)
    panels = solution.plot_pattern(1, scenario=scenario, seed=3, first=5).axes
    for user, side in enumerate(channels.side[1]):
        theta, g = solution.theta[1, user] if "tdma" in options.values() else solution.theta[1], channels.g[1, user]
        heard = (g.conj() * theta[side]) @ channels.F[1] @ solution.w[1, solution.cluster[1, user]]
        assert marks(panels[side])[user][1] == pytest.approx(20 * (heard / g[0]).abs().log10().item() + 30)
    if "surface" in options:
        assert np.ptp(panels[0].lines[1].get_ydata()) == 0


def test_a_pattern_needs_the_link_to_the_surface():
    solution = starnet.solve(channels := SMALL.draw(1), method="learned")
    assert not marks(solution.plot_pattern(channels=channels).axes[0])
    assert replace(solution, w=0 * solution.w).plot_pattern(scenario=SMALL).axes[0].get_ylim() == (-30, 5)
    for given, message in [
        ({}, "give the scenario"),
        ({"channels": replace(channels, cascaded=True)}, "cascaded"),
        ({"channels": SMALL}, "expected Channels, found Scenario"),
        ({"scenario": SMALL.replace(antennas=3)}, "2 antennas"),
        ({"scenario": SMALL, "widht": 3}, "did you mean 'width'"),
    ]:
        with pytest.raises(starnet.InputError, match=message):
            solution.plot_pattern(**given)
