"""What the tables and figures of `starnet.evaluate` say."""

import html
import re
import time

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import starnet
from starnet.core import clock
from starnet.experiments.execute import sweep
from starnet.experiments.plan.loading import load_evaluation
from starnet.experiments.studies.planning import plan_cells
from tests.support import SMALL

LOW = {"effort": "low"}


@pytest.fixture
def evaluate(tmp_path):
    def call(*schemes, **keys):
        experiment = {"name": "a", "schemes": schemes} | keys
        source = {} if "channels" in keys else {"scenario": SMALL}
        return starnet.evaluate({"draws": 3, "experiments": [experiment], **source}, tmp_path)

    return call


def test_the_frames_are_the_files_and_agree_with_solve(tmp_path, evaluate):
    results = evaluate("learned", vary={"elements": np.array([4, 6])})
    expected = starnet.solve(SMALL.replace(elements=6).draw(3), method="learned").sum_rate
    assert list(results.draws.query("elements == 6").sum_rate) == pytest.approx(expected.tolist())
    assert list(results.draws.groupby("elements").sum_rate.mean()) == pytest.approx(list(results.summary.sum_rate))
    for frame, name in ((results.draws, "a.draws.csv"), (results.summary, "a.csv")):
        stored = pd.read_csv(tmp_path / name, keep_default_na=False)
        pd.testing.assert_frame_equal(frame.drop(columns="experiment"), stored, check_dtype=False)


@pytest.mark.parametrize(
    "vary",
    [{"surface_position.y": [50, "10 m", 20]}, {"surface_position": [[0, y, 20] for y in (50, 10, 20)]}],
)
def test_a_coordinate_is_plotted_as_a_number(evaluate, figures, vary):
    results = evaluate("learned", vary=vary)
    axes = figures[0].axes[0]
    assert (list(axes.lines[-1].get_xdata()), axes.get_xlabel()) == ([10, 20, 50], "Surface position, y (m)")
    expected = starnet.solve(SMALL.replace(surface_position=(0, 50, 20)).draw(3), method="learned").sum_rate.mean()
    assert axes.lines[-1].get_ydata()[2] == results.summary.sum_rate[0] == pytest.approx(expected.item())


def test_a_scheme_overrides_the_scenario_or_a_files_values(evaluate):
    learned = {"method": "learned"}
    schemes = ("learned", learned | {"scenario": {"p_max_dbm": "40 dBm"}}, learned | {"p_max_dbm": 30})
    drawn = evaluate(*schemes, vary={"p_max_dbm": [30, 40]}).summary
    low, high = drawn.sum_rate[0], drawn.sum_rate[3]
    assert list(drawn.sum_rate) == [low, high, low, high, high, low]
    assert drawn.scheme[2] == "learned, p_max_dbm 30"
    given = evaluate(*schemes, vary={"p_max_dbm": [30, 40]}, channels=SMALL.draw(3)).summary
    assert list(given.sum_rate) == pytest.approx(list(drawn.sum_rate))


def test_tdma_is_that_of_solve(evaluate):
    expected = starnet.solve(SMALL.draw(3), access="tdma", **LOW).sum_rate
    assert list(evaluate(LOW | {"access": "tdma"}).draws.sum_rate) == pytest.approx(expected.tolist())


def test_least_power_counts_a_lost_draw_as_the_budget_and_ranks_lower_as_better(evaluate, figures):
    def fragile(channels):
        assert not (channels.F[:, 0, 0] == SMALL.draw(1).F[0, 0, 0]).any()
        return starnet.solve(channels, **least)

    least = LOW | {"objective": "min-power"}
    schemes = [
        least | {"label": "fine"},
        least | {"label": "greedy", "min_rate": 30},
        {"objective": "min-power", "method": fragile},
    ]
    claim = {"text": "", "test": "above", "schemes": ["fine", "greedy"]}
    results = evaluate(*schemes, against="fine", claims=[claim])
    fine, greedy, crashing = results.draws.objective.to_numpy().reshape(3, 3)
    assert fine == pytest.approx(starnet.solve(SMALL.draw(3), **least).objective)
    assert [*greedy, crashing[0]] == pytest.approx([35] * 4)
    assert set(results.summary.unit + results.summary.better) == {"dBmlower"}
    assert (results.claims.Verdict[0], results.claims.Quantity[0]) == ("holds", "Transmit power (dB)")
    assert figures[0].axes[0].get_xlabel().endswith("(dB)")
    assert "counts as the whole power budget" in results.report.read_text()


def test_different_objectives_get_a_figure_each_and_no_common_claim(tmp_path, evaluate, figures):
    schemes = [LOW | {"label": name, "objective": name} for name in ("sum-rate", "energy-efficiency")]
    claim = {"text": "More rate", "test": "above", "schemes": ["sum-rate", "energy-efficiency"]}
    with pytest.raises(starnet.InputError, match="different objectives"):
        evaluate(*schemes, claims=[claim])
    assert not (tmp_path / "store").exists()
    results = evaluate(*schemes, against="sum-rate", claims=[claim | {"metric": "sum_rate"}])
    assert [figure.axes[0].get_ylabel() for figure in figures] == [
        "Sum rate (bit/s/Hz)",
        "Energy efficiency (bit/J/Hz)",
    ]
    assert "difference" not in results.summary
    assert (tmp_path / "a.energy_efficiency.pdf").exists()


def test_an_objective_without_a_floor_makes_a_lost_draw_infinitely_bad(evaluate):
    fair = LOW | {"objective": lambda rates, watts: rates.log().sum(-1)}
    claim = {"text": "", "test": "above", "schemes": ["fine", "greedy"]}
    results = evaluate(
        fair | {"label": "fine"}, fair | {"label": "greedy", "min_rate": 30}, against="fine", claims=[claim]
    )
    assert list(np.isfinite(results.summary.objective)) == [True, False]
    assert (results.summary.difference[1], results.claims.Verdict[0]) == (-np.inf, "holds")


def test_the_gains_and_the_design_show_the_draws(evaluate, figures):
    results = evaluate("learned", LOW | {"label": "fast"}, against="learned", design="fast")
    rates = results.draws.sum_rate.to_numpy().reshape(2, 3)
    design, gains = sorted(figures, key=lambda figure: -len(figure.axes))
    assert gains.axes[0].lines[1].get_xdata() == pytest.approx(rates[1] - rates[0])
    bars = next(axes for axes in design.axes if "rate" in axes.get_ylabel().lower()).patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(rates[1, 0], rel=1e-3)


def test_the_settings_on_the_page_repeat_the_run(tmp_path, evaluate):
    scheme = LOW | {"surface": "practical", "steepness": 2, "elements": 6, "base_station.x": 1}
    page = evaluate(scheme, vary={"cluster_centres.2.x": range(2)}, plot={"width": 5}).report.read_text()
    told = []
    starnet.evaluate(
        yaml.safe_load(html.unescape(re.search("<pre>(.*)</pre>", page, re.S)[1])), tmp_path, tell=told.append
    )
    assert told == ["6 of 6 results are in the store; solving 0"]


def test_the_default_chunk_follows_the_device_and_is_no_part_of_the_key(monkeypatch):
    config = load_evaluation({"experiments": [{"name": "a", "schemes": "fast", "vary": {"elements": [4, 20_000]}}]})
    small, large = plan_cells(config.experiments[0], 1, print)
    monkeypatch.setattr(sweep, "pick_device", lambda name: torch.device("cpu"))
    assert sweep.chunk_size(small, config) == 32
    monkeypatch.setattr(sweep, "pick_device", lambda name: torch.device("cuda"))
    assert (sweep.chunk_size(small, config), sweep.chunk_size(large, config)) == (2048, 64)
    assert sweep.chunk_size(small, config.model_copy(update={"chunk": 5})) == 5


def test_compiling_is_no_part_of_a_schemes_time(evaluate):
    def compiling(channels):
        with clock.one_time_work():
            time.sleep(0.6)
        return design

    design = starnet.solve(SMALL.draw(3), method="learned")
    assert 0 < evaluate(compiling).draws.seconds.sum() < 0.6


def test_channels_may_lie_in_several_files_and_a_varied_value_replaces_theirs(tmp_path, evaluate):
    channels = SMALL.draw(3)
    np.save(tmp_path / "F.npy", channels.F.numpy())
    np.save(tmp_path / "g.npy", channels.g.numpy())
    read = {"axes": "F=BMN,g=BKM", "side": "rrtt", "p_max_watts": 9, "noise_dbm": -90, "min_rate": 0.1}
    keys = {"channels": [tmp_path / "F.npy", tmp_path / "g.npy"], "read": read, "vary": {"p_max_dbm": 35}}
    expected = starnet.solve(channels, method="learned", access="sdma").sum_rate.tolist()
    assert list(evaluate({"method": "learned", "access": "sdma"}, **keys).draws.sum_rate) == pytest.approx(expected)


def test_one_users_outage_costs_the_energy_efficiency_only_that_users_rate(tmp_path):
    schemes = [{"label": name, "objective": name, "effort": "low"} for name in ("energy-efficiency", "min-power")]
    experiments = [{"name": each["label"], "vary": {"channel_error": [0, 1e-4]}, "schemes": [each]} for each in schemes]
    config = {"draws": 3, "scenario": {"elements": 6}, "experiments": experiments}
    table = starnet.evaluate(config, tmp_path).summary.set_index(["scheme", "channel_error"])
    known, estimated = (table.loc["energy-efficiency", error] for error in (0, 1e-4))
    assert estimated.outage > 0
    assert 0.8 * known.objective < estimated.objective < known.objective
    assert table.loc["min-power", 1e-4].objective == pytest.approx(35)


def test_sides_that_contradict_the_geometry_are_named_once_and_in_the_report(evaluate, caplog):
    page = evaluate("learned", LOW, vary={"surface_position.y": [30, 45]}).report.read_text()
    (line,) = caplog.messages
    assert line.startswith("a: sides: cluster 2 (at y = 35 m)")
    assert "surface_position.y = 45 m" in page
    page = evaluate("learned", vary={"surface_position.y": [30, 45]}, scenario={"sides": "auto"}).report.read_text()
    assert "sides: cluster" not in page


@pytest.mark.parametrize("trace", ["active", "passive"])
def test_a_relaxations_curve_is_named_and_the_achieved_rate_ends_at_the_tables(evaluate, figures, trace):
    results = evaluate({"label": "A", "method": "paper", "trace": trace}, figure="convergence")
    assert [text.get_text() for text in figures[0].legends[0].texts] == ["A: relaxed objective", "A: achieved rate"]
    relaxed, achieved = (line.get_ydata() for line in figures[0].axes[0].lines)
    assert achieved[-1] == pytest.approx(results.summary.sum_rate[0])
    assert achieved[0] < achieved[-1] != relaxed[-1]
    means = results.traces.groupby("iteration")[["objective", "relaxed"]].mean()
    assert pytest.approx(np.array([achieved, relaxed])) == means.to_numpy().T
    assert trace == "passive" or achieved[0] == pytest.approx(relaxed[0])


def test_no_label_starts_a_row_or_a_formula(tmp_path, evaluate):
    labels = [f"a{gap}=2+2" for gap in ("\r", "\n", "\r\n ", "\u2028", ";", "\t")] + [" @x", "\r-1"]
    design = starnet.solve(SMALL.draw(3), method="learned")
    evaluate(*({"label": label, "method": lambda channels: design} for label in labels))
    for name, rows in (("a.csv", 8), ("a.draws.csv", 24)):
        assert len(pd.read_csv(tmp_path / name)) == rows
        assert not re.search(r'[\r\n;\t\u2028][\s"]*[-=+@]', (tmp_path / name).read_bytes().decode())
