"""Each user's rate, traces, varied options, and how a report looks."""

import base64
import html
import itertools
import re

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import starnet
import starnet.modelling as sm
from starnet.experiments.report.statistics import distribution, mean_interval
from tests.support import SMALL

LOW = {"effort": "low"}


@pytest.fixture
def evaluate(tmp_path):
    def call(*schemes, draws=3, more=(), **keys):
        call.told = []
        source = {} if "data" in keys else {"scenario": SMALL}
        config = {"draws": draws, "chunk": 2, "experiments": [{"name": "a", "schemes": schemes} | keys, *more]}
        return starnet.evaluate(config | source, tmp_path, tell=call.told.append)

    return call


def curves(table, value):
    return table.groupby("draw")[value].apply(list).tolist()


def split(d, variable):
    """Water-filling over two channels."""
    rates = sm.rate(d.gain * variable("power", sm.Simplex(2)))
    return sm.maximise(rates.sum(), least=sm.at_least(rates, d.least)).reporting(rates=rates)


GAINS = {"gain": np.array([[4.0, 2.0], [9.0, 3.0], [0.1, 0.1]]), "least": 0.5}


def test_the_users_rates_are_those_of_solve_and_make_the_cdf(tmp_path, evaluate):
    greedy = LOW | {"label": "greedy", "min_rate": 30}
    results = evaluate(LOW | {"label": "fine"}, greedy, figure="cdf", vary={"elements": [4]})
    expected = starnet.solve(SMALL.draw(3), **LOW).rates.numpy()
    assert list(results.users) == ["experiment", "elements", "scheme", "draw", "user", "rate"]
    assert curves(results.users.query("scheme == 'fine'"), "rate") == pytest.approx(expected, abs=1e-3)
    assert list(results.users.query("scheme == 'greedy'").rate) == [0] * 12
    stored = pd.read_csv(tmp_path / "a.users.csv")
    pd.testing.assert_frame_equal(results.users.drop(columns="experiment"), stored, check_dtype=False)
    x, y = results.figures["a"].axes[0].lines[0].get_data()
    assert (list(x), list(y)) == (sorted(results.users.rate[:12]), list(np.arange(1, 13) / 12))
    figure = evaluate(LOW, figure="cdf", cdf_of="objective").figures["a"]
    assert figure.axes[0].lines[0].get_xdata() == pytest.approx(sorted(expected.sum(1)), abs=1e-3)
    assert evaluate.told[0].endswith("solving 0")
    assert (len(results.traces), list(results.traces)[-2:]) == (0, ["iteration", "objective"])


def test_the_interval_of_a_cdf_is_that_of_the_draws_own_shares():
    samples = np.random.default_rng(0).normal(size=(7, 3))
    for x, share, error in zip(*distribution(samples), strict=True):
        expected = mean_interval((samples <= x).mean(1))
        assert (share, error) == pytest.approx((expected.mean, expected.half_width), abs=1e-7)


def test_only_a_figure_that_needs_the_rates_solves_old_draws_again(tmp_path, evaluate, caplog):
    evaluate("learned", draws=2)
    (path,) = tmp_path.glob("store/*/*.npz")
    old = {name: array for name, array in np.load(path).items() if name not in ("user_rates", "chunk_format")}
    np.savez(path, **old | {"objective": np.array([1.0, 2.0])})
    grown = evaluate("learned")
    assert (evaluate.told[0][:6], set(grown.users.draw)) == ("2 of 3", {2})
    assert "2 draws were stored without each user's rate" in caplog.text
    cdf = [{"name": "b", "figure": "cdf", "schemes": "learned"}]
    results = evaluate("learned", more=cdf)
    assert "b: the stored results lack each user's rate, which its figure needs; solving 3" in evaluate.told[0]
    assert list(results.draws.objective[:2]) == [1, 2]
    sums = results.users.query("experiment == 'b'").groupby("draw").rate.sum()
    assert list(sums) == pytest.approx(list(results.draws.objective[3:]))
    evaluate("learned", more=cdf)
    assert evaluate.told == ["6 of 6 results are in the store; solving 0"]
    np.savez(path, **old | {"chunk_format": [3, 3]})
    with pytest.raises(starnet.InputError, match="chunk format 2, found 3"):
        evaluate("learned")
    assert path.exists()


@pytest.mark.parametrize("options", [LOW, LOW | {"objective": "min-power"}, {"method": "paper"}], ids=str)
def test_a_trace_ends_at_the_result_and_does_not_change_it(tmp_path, evaluate, options):
    results = evaluate(options, options | {"trace": True}, figure="convergence")
    plain, traced = results.draws.objective.to_numpy().reshape(2, 3)
    history = np.array(curves(results.traces, "objective"))
    assert list(plain) == list(traced)
    assert history[:, -1] == pytest.approx(plain, rel=1e-5)
    assert (history[:, 0] != history[:, -1]).all()
    assert list(pd.read_csv(tmp_path / "a.traces.csv")) == ["scheme", "draw", "iteration", "objective"]
    axes = results.figures["a"].axes[0]
    assert axes.lines[0].get_ydata() == pytest.approx(plain.mean())
    assert axes.lines[1].get_ydata() == pytest.approx(history.mean(0))
    assert axes.get_ylabel().startswith(results.summary.quantity[0])


def test_a_users_method_hands_in_numbers_or_designs(evaluate, caplog):
    def learned(channels):
        found = starnet.solve(channels, method="learned")
        return {"w": found.w, "theta": found.theta}, found.objective

    def numbers(channels):
        assert not (channels.F[:, 0, 0] == SMALL.draw(2).F[1, 0, 0]).any()
        design, final = learned(channels)
        return design | {"history": [[np.nan, 1, value] for value in final]}

    def designs(channels):
        design = learned(channels)[0]
        return design | {"history": [design | {"w": 2 * design["w"]}, design]}

    def boastful(channels):
        design, final = learned(channels)
        return design | {"history": torch.stack([final, final + 1], 1)}

    def silent(channels):
        return learned(channels)[0]

    methods = (numbers, designs, boastful, silent)
    results = evaluate(*({"label": each.__name__, "method": each} for each in methods), trace=True)
    final = results.draws.query("scheme == 'silent'").objective.tolist()
    found = {name: np.array(curves(table, "objective")) for name, table in results.traces.groupby("scheme")}
    assert found["numbers"] == pytest.approx(np.array([[0, 1, final[0]], [0, 0, 0], [0, 1, final[2]]]), rel=1e-4)
    assert found["designs"] == pytest.approx(np.array([[0, value] for value in final]))
    assert found["silent"][:, 0] == pytest.approx(final)
    assert re.findall(r"a: (\w+): .*history", caplog.text) == ["boastful", "silent"]
    assert results.figures["a"].axes[0].get_xlabel() == "Iteration"
    assert starnet.solve(SMALL.draw(1), method=designs).history is None


@pytest.mark.parametrize("history", [[1.0, 2.0], np.ones((5, 2)), [[1], []], [[1j], [2]], "ab", 3])
def test_a_history_of_another_shape_is_refused(history):
    def method(channels):
        return {"w": torch.zeros(2, 2, 2), "theta": torch.ones(2, 4), "history": history}

    with pytest.raises(starnet.InputError, match="history: expected a row of real numbers for each of the 2 draws"):
        starnet.solve(SMALL.draw(2), method=method, trace=True)


def test_a_models_rates_and_its_users_history(evaluate):
    def even(data):
        steps = [{"power": [1.0, 0.0]}, {"power": [0.5, 0.5]}]
        return steps[-1] | {"history": steps}

    results = evaluate({"method": even, "trace": True}, model=split, data=GAINS, figure="cdf")
    rates = np.log2(1 + GAINS["gain"] / 2) * [[1], [1], [0]]
    assert curves(results.users, "rate") == pytest.approx(rates)
    assert results.figures["a"].axes[0].lines[0].get_xdata() == pytest.approx(np.sort(rates.ravel()))
    assert curves(results.traces, "objective") == pytest.approx(rates.sum(1)[:, None] * [0, 1])


def test_a_models_trace_is_achieved_and_leaves_its_result_alone(evaluate):
    def least_power(d, variable):
        power = variable("power", sm.Box(2, low=0, high=4))
        return sm.minimise(power.sum(), rate=sm.at_least(sm.rate(d.gain * power).sum(), 6))

    gain = GAINS["gain"][:2]
    plain = sm.solve(least_power, {"gain": gain}, start={"power": 0.5}, effort="low")
    scheme = LOW | {"start": lambda data: {"power": 0.5}}
    results = evaluate(scheme, model=least_power, data={"gain": gain}, draws=2, trace=True, infeasible_value=8)
    history = np.array(curves(results.traces, "objective"))
    assert (plain.history, plain.objective.tolist()) == (None, list(history[:, -1]))
    # By water-filling, both channels are filled to the level √(2⁶ / (g₁ g₂)). The start is cheaper, and infeasible.
    least = 2 * np.sqrt(64 / gain.prod(1)) - (1 / gain).sum(1)
    assert history[:, -1] == pytest.approx(least, rel=1e-3)
    assert list(history[:, 0]) == [8, 8]
    assert (history[:, 1] < 8).all()
    assert (history > least[:, None] * (1 - 1e-5)).all()


def test_a_model_without_rates_has_the_cdf_of_its_objective_and_takes_a_varied_seed(evaluate):
    def first(d, variable):
        return sm.maximise(d.gain @ variable("power", sm.Simplex(2)))

    keys = {"model": first, "data": GAINS, "figure": "cdf"}
    results = evaluate({"fixed": {"power": "random"}}, vary={"seed": [0, 1]}, **keys)
    expected = sm.solve(first, GAINS, fixed={"power": "random"}, seed=1).objective
    assert results.figures["a"].axes[0].lines[1].get_xdata() == pytest.approx(sorted(expected.tolist()))
    assert results.summary.objective[0] != results.summary.objective[1]
    with pytest.raises(starnet.InputError, match="reports no rates"):
        evaluate({}, cdf_of="rates", **keys)


def test_a_varied_option_is_that_of_a_scheme_and_shares_its_results(tmp_path, evaluate):
    results = evaluate(LOW | {"label": "a"}, LOW | {"label": "ideal", "bits": None}, vary={"bits": [1, "2"]}, draws=2)
    expected = [starnet.solve(SMALL.draw(2), bits=bits, **LOW).objective.mean().item() for bits in (1, None, 2, None)]
    assert list(results.summary.objective) == pytest.approx(expected)
    assert list(results.summary.bits) == [1, 1, 2, 2]
    assert results.figures["a"].axes[0].get_xlabel() == "Phase resolution (bits)"
    settings, told = html.unescape(re.search("<pre>(.*)</pre>", results.report.read_text(), re.S)[1]), []
    starnet.evaluate(yaml.safe_load(settings), tmp_path, tell=told.append)
    assert told == ["6 of 6 results are in the store; solving 0"]
    evaluate(LOW | {"bits": 2}, draws=2, more=[{"name": "b", "schemes": [LOW], "vary": {"bits": ["None", np.inf]}}])
    assert evaluate.told[0].endswith("solving 0")


def test_a_scheme_that_has_no_use_for_a_varied_option_is_level(evaluate):
    results = evaluate(LOW | {"surface": "active"}, "learned", vary={"surface_power_dbm": ["0 dBm", 10]}, draws=1)
    active, passive = results.summary.objective.to_numpy().reshape(2, 2).T
    expected = starnet.solve(SMALL.draw(1), surface="active", surface_power_dbm=0, **LOW).objective.item()
    assert active[1] > active[0] == pytest.approx(expected)
    assert (passive[0], list(results.summary.surface_power_dbm)) == (passive[1], [0, 0, 10, 10])


def test_a_scheme_keeps_its_look_and_its_formula_is_typeset(evaluate):
    names = [r"$\beta_r$ <b>", "costs 5$", "c"]
    first, second, third = ({"label": name, "method": "learned"} for name in names)
    more = [{"name": "b", "figure": "cdf", "vary": {"elements": [4, 6]}, "schemes": [third, first]}]
    results = evaluate(first, second, third, vary={"elements": [4, 6]}, plot={"intervals": "none"}, more=more)
    a, b = ([(line.get_color(), line.get_marker()) for line in results.figures[key].axes[0].lines] for key in "ab")
    assert (len(set(a)), b) == (3, [a[2], a[0]] * 2)
    page = results.report.read_text()
    picture = re.search(r'<td[^>]*><img class="formula" alt="\$\\beta_r\$"[^>]*base64,([^"]*)"> &lt;b&gt;</td>', page)
    assert b"<svg" in base64.b64decode(picture[1])
    assert ">costs 5$</td>" in page


def test_a_pattern_for_each_scheme(evaluate):
    results = evaluate("learned", LOW | {"label": "two rows", "element_rows": 2}, figure="pattern", design="learned")
    assert list(results.figures) == ["a", "a.two_rows", "a.design"]
    design = starnet.solve(SMALL.draw(1), method="learned")
    drawn, expected = (each.axes[0].lines[0] for each in (results.figures["a"], design.plot_pattern(scenario=SMALL)))
    assert drawn.get_ydata() == pytest.approx(expected.get_ydata())


def test_the_command_prints_each_experiments_means(tmp_path, run):
    schemes = [{"label": "x\x1b[2J", "method": "learned"}, {"label": "greedy", "method": "learned", "min_rate": 30}]
    experiments = [{"name": "a", "vary": {"elements": [4, 6]}, "schemes": schemes}]
    (tmp_path / "s.yaml").write_text(yaml.safe_dump({"draws": 2, "experiments": experiments}))
    printed = run("evaluate", "--config", tmp_path / "s.yaml", "--out", tmp_path)[1]
    means = pd.read_csv(tmp_path / "a.csv").objective
    assert re.search(r"a: Sum rate \(bit/s/Hz\).*\n +elements = 4 +elements = 6\n", printed)
    assert re.search(rf"x \[2J +{means[0]:.2f} ± \S+ +{means[2]:.2f} ± \S+\ngreedy +0.00 ± 0.00 \(2 lost\)", printed)


def test_the_numbers_of_crowded_users_stay_apart_and_inside_the_axis():
    keys = {"cluster_centres": [(60, 29, 0)], "cluster_radius": 0.5, "users_per_cluster": 6, "sides": "auto"}
    scenario = starnet.Scenario(elements=4, min_rate=0, **keys)
    axes = starnet.solve(scenario.draw(1), effort="low").plot_pattern(0, scenario=scenario, seed=0).axes[0]
    places = sorted(text.get_position()[0] for text in axes.texts)
    assert len(places) == 6
    assert min(right - left for left, right in itertools.pairwise(places)) > 7
    assert places[-1] < 90
